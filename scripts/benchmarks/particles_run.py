"""The benchmark's peer for particle filtering: a job as JSON in, each run's seconds and log-likelihood out."""

import json
import sys
import time

import numpy as np
import particles
from particles import state_space_models

job, runs = json.load(sys.stdin), []
model = state_space_models.StochVol(mu=job["mu"], rho=job["phi"], sigma=job["sigma"])
np.random.seed(0)
for _ in range(1 + job["runs"]):
    began = time.perf_counter()
    run = particles.SMC(fk=state_space_models.Bootstrap(ssm=model, data=np.array(job["returns"])), N=job["count"])
    run.run()
    runs.append((time.perf_counter() - began, run.logLt))
json.dump(runs, sys.stdout)
