"""What a user's functions may hold, against JAX, and what they may not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jkf
from jkf.export.graph import arrays
from jkf.export.translation import loops
from tests.exporting import SANITIZERS, Applying, build_replay, check_against_jax, needs, succeeds
from tests.support import NAN

pytestmark = needs("cc")
Y = 2 * np.random.default_rng(0).normal(size=(25, 6))
TABLE = np.arange(12.0).reshape(4, 3) ** 2


def elementwise(y):
    inside = jnp.tanh(y)
    names = "sin cos tan sinh cosh arctan arcsinh exp exp2 expm1 floor ceil round abs sign cbrt square".split()
    return [
        [getattr(jnp, name)(y) for name in names],
        [function(inside) for function in (jnp.arcsin, jnp.arccos, jnp.arctanh, jnp.log1p, lax.erf, lax.erfc)],
        [
            function(1 + y**2)
            for function in (jnp.log, jnp.log2, jnp.log10, lax.lgamma, jnp.sqrt, lax.rsqrt, jnp.arccosh)
        ],
        [function(y) for function in (jax.nn.sigmoid, jax.nn.gelu, jax.nn.relu, jax.nn.softmax, lax.round)],
        [y % 0.7, y // 0.7, y**-3, y**0, jnp.abs(y) ** y, jnp.arctan2(y, y[::-1]), jnp.clip(y, -1, 1), jnp.hypot(y, 1)],
        [(y > 0).at[0].max(y[1] > 0), jnp.arctan2(0 - jnp.maximum(y, 0), -1.0)],
        [(y > 0) ^ (y[::-1] > 0), (y > 0).sum(), y.max(), y.min(), y.prod(), (y > -3).all(), (y > 3).any()],
    ]


def integers(y):
    whole = y.astype(int)
    return whole // 2, whole % 3, lax.div(whole, whole[::-1]), lax.rem(whole, whole[::-1]), abs(whole), whole**3


def indexing(y):
    i, j = y[:2].astype(int)
    M = y.reshape(2, 3)
    return [
        [jnp.asarray(TABLE)[i], jnp.asarray(TABLE)[i, j], y[jnp.array([i, 0, j])], jnp.take(y, 2 * i, fill_value=7.0)],
        [y.at[i].set(9.0), y.at[jnp.array([i, j, 1, 1])].add(y[:4]), M.at[:, 1].multiply(2.0), y.at[3 * i].max(0.5)],
        [lax.dynamic_slice(M, (i, j), (1, 2)), lax.dynamic_update_slice(M, y[None, :2], (i, j))],
        [lax.dynamic_update_index_in_dim(M, y[:3], i, 0), jax.vmap(lambda row, k: row[k])(M, jnp.array([i, j]))],
        [jnp.roll(y, 2), jnp.tile(M, (2, 1)), jnp.pad(M, 1), lax.pad(y, 0.0, [(-1, 2, 1)]), jnp.diag(y), jnp.trace(M)],
        [jnp.sort(y), jnp.argsort(y), jnp.median(y), y.argmax(), M.argmin(1), y.cumsum(), lax.cummax(M, 1, True)],
        [jnp.interp(y[0], np.arange(-3.0, 3), TABLE[:2].ravel()), jnp.cross(*M), jnp.kron(M, M), jnp.polyval(y, y[0])],
    ]


def algebra(y):
    M = jnp.outer(y[:4], y[2:]) + jnp.diag(y[1:5]) + jnp.eye(4)[::-1]
    P = M @ M.T + jnp.eye(4)
    b = jnp.outer(y[:4], y[4:])
    solve = jax.scipy.linalg.solve_triangular
    return [
        [jnp.linalg.solve(M, b), jnp.linalg.inv(P), jnp.linalg.det(M), jnp.linalg.cholesky(P), jnp.linalg.norm(M)],
        [jnp.linalg.eigvalsh(P), jnp.abs(jnp.linalg.eigh(M + M.T)[1]), jnp.linalg.eigvalsh(jnp.eye(2) * y[0])],
        [solve(P, b), solve(P, b, lower=True), solve(P, b, trans=1), solve(P, b, lower=True, unit_diagonal=True)],
        [jnp.einsum("bij,bjk->bki", jnp.stack([M, P]), jnp.stack([b, -b])), jax.jacfwd(jnp.linalg.solve, 1)(M, y[:4])],
    ]


def control(y):
    def swap(carry, row):
        a, b, M = carry
        return (b, jnp.sin(a) + row, lax.cond(row > 0, lambda: M.T, lambda: 0.5 * M)), (a * row, M[0])

    def nested(_, x):
        return lax.fori_loop(0, 3, lambda k, x: jnp.cos(x + k * y[0]), x)

    arms = [lambda: y, lambda: 2 * y, lambda: jnp.zeros(6)]
    start = y[0], y[1], y[:4].reshape(2, 2)
    scans = lax.scan(swap, start, y), lax.scan(swap, start, y, reverse=True)
    return (
        scans,
        lax.switch(y[0].astype(int), arms),
        lax.fori_loop(0, 5, nested, y),
        jax.grad(lambda y: lax.fori_loop(0, 2, nested, y).sum())(y),
    )


def limited(y):
    def halve(carry):
        x, count = carry
        return x / 2, count + 2

    early = lax.while_loop(lambda carry: (abs(carry[0]).max() > 1.5) & (carry[1] < 4), halve, (y, 1))
    return early, lax.while_loop(lambda carry: carry[1] <= 6, halve, (y, 0))


FUNCTIONS = [elementwise, integers, indexing, algebra, control, limited]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_written_out(function):
    check_against_jax(Applying(function), Y)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_as_loops_under_the_sanitizers(function, monkeypatch, tmp_path):
    monkeypatch.setattr(arrays, "LARGE", 2)
    monkeypatch.setattr(loops, "NEVER_UNROLLED", 0)
    jkf.export_c(Applying(function), tmp_path / "each", Y)
    assert "passed" in succeeds(build_replay(tmp_path, "each", *SANITIZERS), cwd=tmp_path)


def test_a_product_with_zero_does_not_hide_a_gap():
    y = Y.copy()
    y[::2, 3] = NAN
    check_against_jax(Applying(lambda y: (jnp.isnan(jnp.eye(6) @ (y - 1)), jnp.maximum(y, 0), y.max())), y)


def test_what_depends_on_constants_alone_may_use_any_primitive():
    check_against_jax(Applying(lambda y: jnp.linalg.eigvalsh(TABLE.T @ jnp.asarray(TABLE)) * y[:3]), Y)


def spectrum(y):
    return jnp.linalg.svd(y.reshape(2, 3), compute_uv=False)


def endless(y):
    return lax.while_loop(lambda x: x < 10, lambda x: 2 * abs(x) + 1, y[0])


def called_back(y):
    return jax.pure_callback(np.sin, y, y)


def poles(y):
    return jnp.linalg.eigvals(y[:4].reshape(2, 2)).real


def wrapping(y):
    return y.astype(jnp.uint8)


REFUSED = {"svd": spectrum, "while": endless, "pure_callback": called_back, "eig": poles, "convert": wrapping}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_primitive_and_the_users_line(name, tmp_path):
    function = REFUSED[name]
    jnp.linalg.svd(jnp.ones((2, 3)), compute_uv=False)  # JAX keeps the jaxpr of this call, with this line in it.
    model = jkf.NonlinearModel(
        f=lambda x, u, t: x, h=lambda x, u, t: x + function(u).sum(), Q=1.0, R=1.0, initial=jkf.Gaussian(0.0, 1.0)
    )
    line = function.__code__.co_firstlineno + 1
    with pytest.raises(NotImplementedError, match=rf"primitive {name}.* at line {line} of .*test_primitives\.py"):
        jkf.export_c(model, tmp_path / "refused", Y[:, 0], Y)
    assert not list(tmp_path.glob("refused*"))
