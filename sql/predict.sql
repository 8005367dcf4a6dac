-- The function that saving a model creates, to score rows without Python. sqlglm/storage/catalogue.py finds each
-- statement by the engine's name in the comment above it, so a statement must stay on the one line after that comment.

-- duckdb: SELECT * FROM delay_predict('flights')
CREATE MACRO {name}(sqlglm_source) AS TABLE {body};

-- postgres: SELECT *, delay_predict(flights) FROM flights
CREATE OR REPLACE FUNCTION {name}(anyelement) RETURNS {result} LANGUAGE {language} STABLE PARALLEL SAFE AS {body};

-- spark: SELECT *, delay_predict(carrier, distance) FROM flights
CREATE FUNCTION {name}({parameters}) RETURNS {result} RETURN {body};
