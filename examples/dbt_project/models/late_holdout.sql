-- depends_on: {{ ref("late_terms") }}
select n_obs, auc, brier
from sqlglm.sqlglm_evaluate('late', '{{ source("raw", "flights") }}', "where" := 'month >= 10', save := true)
