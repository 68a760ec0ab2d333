"""A bootstrap and a simulation over every device: mesh_worker.py DEVICES [PORT PROCESS]."""

import json
import sys

import jax
import numpy as np

import jaxtrials as jt


def replicates(**options):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    trial = jt.Trial(x, rng.poisson(np.exp(1 + 0.3 * x)), jt.above(0.5))
    key = jax.random.key(0)
    boot = jt.bootstrap(jt.PoissonRate(), trial, replicates=333, key=key, **options)
    levels = jt.design.NormalMixture([0], [2])
    patients = jt.design.MeasurementPopulation(levels, sigma=1, effect=-1)
    study = {"n": 100, "allocation": jt.above(1), "key": key, "replicates": 50}
    simulation = jt.design.simulate(jt.NaiveChange(), patients, **study, **options)
    return np.append(boot.effects, simulation.effects)


if __name__ == "__main__":
    devices, *process = map(int, sys.argv[1:])
    jax.config.update("jax_num_cpu_devices", devices)
    if process:
        address = f"127.0.0.1:{process[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=process[1],
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    mesh = jax.make_mesh((2, jax.device_count() // 2), ("rows", "columns"))
    print(json.dumps({"devices": mesh.size, "effects": replicates(mesh=mesh).tolist()}))
