"""The interface through which the package maketables sets several models side by side in one table."""

from __future__ import annotations

from typing import Any

from sqlglm.kinds.summary import r_squared
from sqlglm.record import Record
from sqlglm.scoring.wald import tidy_table

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}
_FIGURES = {"N": "n_obs", "ll": "log_likelihood", "df_resid": "df_residual"}  # The other keys are the same as ours.


class MaketablesPlugin:
    _record: Record

    @property
    def __maketables_coef_table__(self) -> Any:
        return tidy_table(self._record).to_pandas().set_index("term")[list(_COLUMNS)].rename(columns=_COLUMNS)

    def __maketables_stat__(self, key: str) -> Any:
        record, options = self._record, self._record.origin.options
        shares = dict(zip(("r2", "adj_r2"), r_squared(record), strict=False))
        clusters = " + ".join(options.get("cluster", ()))
        errors = f"by: {clusters}" if clusters else options.get("se", "model").replace("model", "iid")
        return {**record.figures, **shares, "se_type": errors}.get(_FIGURES.get(key, key))

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "r2" if r_squared(self._record) else "ll"]

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.specification.formula.partition("~")[0].strip()

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._record.specification.absorbed.values()) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = self._record.origin.options.get("cluster")
        return {"vcov_type": self.__maketables_stat__("se_type"), "clustervar": clusters and list(clusters)}
