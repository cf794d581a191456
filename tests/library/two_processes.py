"""One of the two processes of a data-parallel solve. It prints the parameters it found."""

import json
import sys

import jax
import numpy as np
import scipy.sparse

if __name__ == "__main__":
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    import optax_adgd as oa
    from tests.library.helpers import least_squares, regression_data

    mesh = jax.make_mesh((2,), ("data",), axis_types=(jax.sharding.AxisType.Auto,))
    rows = jax.NamedSharding(mesh, jax.P("data"))
    halves = [np.split(array.astype(np.float32), 2)[rank] for array in regression_data()]
    data = tuple(jax.make_array_from_process_local_data(rows, half) for half in halves)
    solutions = [
        oa.minimize(least_squares, np.zeros(8), data, method=m, atol=1e-5)
        for m in (None, oa.adgd())
    ]
    matrix = oa.sparse(scipy.sparse.csr_array(regression_data()[0]))
    matrix = jax.device_put(matrix, rows)
    assert not any(leaf.is_fully_replicated for leaf in jax.tree.leaves(matrix))
    solutions.append(oa.minimize(least_squares, np.zeros(8), (matrix, data[1])))
    print(json.dumps([sol.params.tolist() for sol in solutions if sol.success]))
