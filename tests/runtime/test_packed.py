import jax

from jkf.runtime.packed import Packed

OFFSET = 1.0


def shifted(x):
    return x + OFFSET


def test_a_function_compiles_anew_only_when_a_name_that_it_reads_is_rebound(monkeypatch):
    call, factor, traces = jax.jit(lambda function: function(1.0)), 2.0, 0

    def function(x):
        nonlocal traces
        traces += 1
        return factor * shifted(x)

    assert (call(Packed(function)), call(Packed(function)), traces) == (4, 4, 1)
    factor = 3.0
    assert call(Packed(function)) == 6
    monkeypatch.setitem(globals(), "OFFSET", 2.0)
    assert call(Packed(function)) == 9
