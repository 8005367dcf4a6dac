-- What a save creates to score rows without Python. Each statement follows the name of its engine.

-- duckdb: SELECT * FROM delay_predict('flights')
CREATE MACRO {name}(sqlglm_source) AS TABLE {body};

-- postgres: SELECT *, delay_predict(flights) FROM flights
CREATE OR REPLACE FUNCTION {name}(anyelement) RETURNS {result} LANGUAGE {language} STABLE PARALLEL SAFE AS {body};

-- spark: SELECT *, delay_predict(carrier, distance) FROM flights
CREATE FUNCTION {name}({parameters}) RETURNS {result} RETURN {body};
