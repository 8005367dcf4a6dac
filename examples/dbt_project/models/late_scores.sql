-- Scoring is plain SQL, so it may be a view, which any client can read.
-- depends_on: {{ ref("late_holdout") }}
{{ config(materialized="view") }}
select * from late_predict('{{ source("raw", "flights") }}')
