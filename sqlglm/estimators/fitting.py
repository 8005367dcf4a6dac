"""`fit`: choose the method and run it."""

from sqlglm.estimators.dataset import Dataset
from sqlglm.estimators.exact import maximum_likelihood
from sqlglm.estimators.glm import set_up
from sqlglm.estimators.report import glm_record
from sqlglm.estimators.response import read_response
from sqlglm.options import Options
from sqlglm.results.record import Record


def fit_model(data: Dataset, options: Options) -> Record:
    setup = set_up(data, read_response(data, options), options)
    ascent, search = maximum_likelihood(setup, options)
    return glm_record(setup, ascent, search, options.method or "rasmr")
