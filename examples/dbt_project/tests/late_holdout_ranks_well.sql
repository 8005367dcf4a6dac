-- A dbt test fails if it returns a row. Nothing is scored until this one passes.
select * from {{ ref("late_holdout") }} where auc < 0.85 or auc is null
