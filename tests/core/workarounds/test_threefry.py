import jax
import numpy as np

from jaxvol.core.workarounds.threefry import normals, paired_normals


def test_the_fused_hash_gives_jaxs_own_normals():
    key, shape = jax.random.fold_in(jax.random.key(5), 9), (7, 3000)
    expected = jax.random.normal(key, shape, np.float32)
    np.testing.assert_allclose(jax.jit(normals, static_argnums=1)(key, shape), expected, rtol=1e-6)


def test_neighbours_are_opposite_and_the_rest_unrelated():
    drawn = np.asarray(jax.jit(paired_normals, static_argnums=(1, 2))(jax.random.key(0), (4001, 2), np.float32))
    np.testing.assert_array_equal(drawn[:-1:2], -drawn[1::2])
    others = np.c_[drawn[:-1:2], drawn[2::2]]
    assert np.abs(np.cov(others.T) - np.eye(4)).max() < 4.5 * np.sqrt(2 / 2000)
