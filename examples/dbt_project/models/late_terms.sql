-- Fit the first nine months, and save the model as "late".
select *
from sqlglm.sqlglm_fit(
    '{{ source("raw", "flights") }}',
    'ArrDel15 ~ origin + dep_delay',
    "where" := 'month < 10',
    name := 'late'
)
