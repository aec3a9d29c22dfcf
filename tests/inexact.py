"""A CPU whose float32 functions are as inexact as a TPU v5e's may be, by a change to how JAX lowers them."""

import contextlib

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax._src.interpreters import mlir

from jaxvol.batching import compiling
from jaxvol.core.workarounds import elementary

# The errors, in ulp, that JAX's tests allow. Those of `pow` and `lgamma` are relative errors of 2e-4 and 1e-3.
LOGARITHMS = {lax.log_p: 4030, lax.log1p_p: 4034}
REPLACED = LOGARITHMS | {lax.expm1_p: 1772, lax.pow_p: 1678, lax.lgamma_p: 8389}
# A CPU makes its sigmoid from these two, which gives it more than a TPU's 243 ulp.
EVERYTHING = REPLACED | {lax.exp_p: 116, lax.div_p: 198}


def disturbed(exact, operand, ulp):
    """`exact`, moved by up to so many ulp. As in a table, the operand's mantissa decides the error."""
    mantissa = lax.bitcast_convert_type(operand, jnp.uint32) << 9
    mixed = (mantissa ^ (mantissa >> 15)) * jnp.uint32(0x85EBCA6B)
    mixed = (mixed ^ (mixed >> 13)) * jnp.uint32(0xC2B2AE35)
    error = (lax.bitcast_convert_type(mixed, jnp.int32).astype(jnp.float32) * (ulp / 2**31)).astype(jnp.int32)
    moved = lax.bitcast_convert_type(lax.bitcast_convert_type(exact, jnp.int32) + error, jnp.float32)
    return jnp.where((jnp.abs(exact) > 1e-37) & (jnp.abs(exact) < 1e38), moved, exact)


def inexact_lowering(primitive, ulp):
    exact = mlir._lowerings[primitive]
    deciding = 1 if primitive is lax.div_p else 0  # a quotient has the error of the divisor's reciprocal

    def rule(context, *operands, **parameters):
        results = exact.rule(context.replace(), *operands, **parameters)
        if context.avals_out[0].dtype != jnp.float32:
            return results
        disturb = mlir.lower_fun(lambda result, operand: disturbed(result, operand, ulp), multiple_results=False)
        inputs = [context.avals_out[0], context.avals_in[deciding]]
        return disturb(context.replace(primitive=None, avals_in=inputs), results[0], operands[deciding])

    return mlir.LoweringRuleEntry(rule, exact.inline)


def forget_compilations():
    compiling.forget_programs()
    jax.clear_caches()


@contextlib.contextmanager
def inexact_device(errors):
    """Inside the block the primitives have these errors. No program from before is used, and none is kept."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXVOL_CACHE_DIR", "")
        for primitive, ulp in errors.items():
            patch.setitem(mlir._platform_specific_lowerings["cpu"], primitive, inexact_lowering(primitive, ulp))
        forget_compilations()
        try:
            yield
        finally:
            forget_compilations()


@contextlib.contextmanager
def taken_for_a_tpu():
    """Inside the block the library compensates as it would on a TPU."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elementary, "_is_inexact", lambda platform: True)
        yield
