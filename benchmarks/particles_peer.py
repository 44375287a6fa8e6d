"""The `particles` library, in a process of its own, since it needs an older NumPy.

Set PARTICLES_PYTHON to an interpreter that has it. `Peer` then calls the functions of `Worker`.
"""

import json
import os
import subprocess
import sys
import time

import numpy as np


class Peer:
    def __enter__(self):
        python = os.environ.get("PARTICLES_PYTHON", sys.executable)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen([python, "-m", "benchmarks.particles_peer"], **pipes)
        return self

    def __exit__(self, *_):
        self.process.communicate()

    def __call__(self, name, *arguments):
        print(
            json.dumps([name, arguments], default=np.ndarray.tolist),
            file=self.process.stdin,
            flush=True,
        )
        return json.loads(self.process.stdout.readline())


class Worker:
    def filter(self, y, theta, size, keep):
        import particles
        from particles import state_space_models

        model = state_space_models.StochVol(mu=theta[0], rho=theta[1], sigma=theta[2])
        fk = state_space_models.Bootstrap(ssm=model, data=np.array(y))
        self.run = particles.SMC(
            fk=fk, N=size, resampling="stratified", store_history=keep, collect="off"
        )
        self.run.run()
        return self.run.logLt

    def backward(self, name, count):
        """The mean path. `name` is ON2 or mcmc."""
        return np.mean(getattr(self.run.hist, f"backward_sampling_{name}")(count), axis=1).tolist()

    def em(self, y, theta, size, seconds, seed):
        """Monte Carlo EM with the O(N) backward sampler: the time and parameters of each step."""
        from scipy import optimize

        np.random.seed(seed)
        start, trace = time.perf_counter(), []
        while time.perf_counter() - start < seconds:
            self.filter(y, theta, size, True)
            x = np.array(self.run.hist.backward_sampling_mcmc(size))
            rows = np.stack([x[1:], x[:-1], np.ones_like(x[1:])]).reshape(3, -1)
            sums, first = rows @ rows.T / size, (x[0].mean(), x[0].var())

            def variance(mu, phi, sums=sums, first=first):
                weights = np.array([1, -phi, -mu * (1 - phi)])
                return (
                    weights @ sums @ weights + (1 - phi**2) * ((first[0] - mu) ** 2 + first[1])
                ) / len(y)

            def loss(z):
                return len(y) * np.log(variance(z[0], np.tanh(z[1]))) - np.log(
                    1 - np.tanh(z[1]) ** 2
                )

            mu, z = optimize.minimize(loss, [theta[0], np.arctanh(theta[1])]).x
            theta = [mu, np.tanh(z), variance(mu, np.tanh(z)) ** 0.5]
            trace.append([time.perf_counter() - start, *theta])
        return trace

    def pmmh(self, y, start, covariance, size, seconds, seed):
        """A chain of (mu, phi, sigma), with the random walk's usual scaling."""
        from particles import distributions, mcmc, state_space_models

        class Volatility(state_space_models.StochVol):
            def __init__(self, mu, half, sigma):
                super().__init__(mu=mu, rho=2 * half - 1, sigma=sigma)

        np.random.seed(seed)
        laws = {
            "half": distributions.Beta(20, 1.5),
            "mu": distributions.Normal(0, 5),
            "sigma": distributions.Gamma(1, 2),
        }
        prior, order, unit = distributions.StructDist(laws), [1, 0, 2], np.array([0.5, 1, 1])
        first = np.array([((start[1] + 1) / 2, start[0], start[2])], prior.dtype)
        steps = 2.38**2 / 3 * np.array(covariance)[np.ix_(order, order)] * np.outer(unit, unit)
        options = {"Nx": size, "niter": 10**5, "theta0": first, "adaptive": False, "rw_cov": steps}
        sampler = mcmc.PMMH(ssm_cls=Volatility, prior=prior, data=np.array(y), **options)
        sampler.step0()
        began, count = time.perf_counter(), 1
        while time.perf_counter() - began < seconds:
            sampler.step(count)
            count += 1
        return [
            (mu, 2 * half - 1, sigma) for half, mu, sigma in sampler.chain.theta[:count].tolist()
        ]


if __name__ == "__main__":
    worker = Worker()
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(getattr(worker, name)(*arguments)), flush=True)
