import formulaic
import numpy as np
import pytest

import sqlglm
from tests.conftest import mixed_frame, store
from tests.oracle import assert_agrees, glm


@pytest.mark.parametrize("seed", range(25))
@pytest.mark.quick(seed=range(5))
def test_random_formulas_span_what_formulaic_spans(con, seed):
    rng = np.random.default_rng(seed)
    frame = store(con, mixed_frame(400, seed).assign(z=lambda frame: frame.z + 30))

    def piece(depth):
        if depth == 0 or rng.random() < 0.25:
            return str(rng.choice(["x", "z", "g", "C(k)", "exposure"]))
        return f"({piece(depth - 1)} {rng.choice(list('+*'))} {piece(depth - 1)})"

    right = f"{rng.choice(['0', '1'])} + {piece(2)} + {piece(1)}"
    x = formulaic.model_matrix(right, frame, ensure_full_rank=False).to_numpy(float)
    x /= np.linalg.norm(x, axis=0)
    model = sqlglm.fit(con, "t", f"level ~ {right}")
    fitted = x @ np.linalg.lstsq(x, frame.level, rcond=1e-11)[0]
    assert model.predict("t").fetchnumpy()["prediction"] == pytest.approx(fitted, abs=1e-7)
    assert model.glance()["df_residual"] == 400 - np.linalg.matrix_rank(x, tol=1e-11)


@pytest.mark.parametrize(
    ("seed", "right", "deviance"),  # deviance(glm(level ~ ...)) in R 4.2, which codes these with contrasts
    [(5, "(exposure * z):(x * g) + x", 420.7122), (18, "(z + x):(exposure * C(k)) + C(k) + z", 390.8077)],
)
def test_interactions_without_their_margins_are_coded_as_in_r(con, seed, right, deviance):
    model = sqlglm.fit(con, mixed_frame(400, seed), f"level ~ {right}")
    assert model.glance()["deviance"] == pytest.approx(deviance, abs=1e-4)


@pytest.mark.parametrize("right", ["g * z", "g + g:z", "g:z", "0 + g + z", "0 + z", "x * z * C(k)", "x:z", "g / z"])
def test_centring_leaves_the_coefficients_as_written(con, right):
    frame = store(con, mixed_frame(500).assign(z=lambda frame: frame.z + 50, x=lambda frame: frame.x - 20))
    assert_agrees(sqlglm.fit(con, "t", f"level ~ {right}"), glm(frame, f"level ~ {right}", "gaussian"))


@pytest.mark.filterwarnings("ignore:.*differ only in case")
def test_order_of_levels(con):
    con.execute("CREATE TYPE size AS ENUM ('small', 'unused', 'medium', 'large')")
    con.execute(
        """CREATE TABLE t AS SELECT sin(range) AS y, ['b', 'B', 'é'][range % 3 + 1] AS text, range % 2 = 0 AS flag,
        [10, 9, 100, -1, 9][range % 5 + 1] AS code, ['large', 'small', 'medium'][range // 7 % 3 + 1]::size AS size
        FROM range(200)"""
    )
    assert list(sqlglm.fit(con, "t", "y ~ text + flag + C(code) + size").coef)[1:] == [
        *["text[b]", "text[é]", "flag[true]", "code[9]", "code[10]", "code[100]", "size[medium]", "size[large]"]
    ]
    assert list(sqlglm.fit(con, "t", "y ~ C(text, ref='b') + C(code, ref=10)").coef)[1:] == [
        *["text[B]", "text[é]", "code[-1]", "code[9]", "code[100]"]
    ]
