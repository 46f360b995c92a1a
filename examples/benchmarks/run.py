"""Prints the tables of docs/performance.md. Needs the `bench` extra and an otherwise idle machine.

python examples/benchmarks/run.py [JOB ...]
"""

import argparse
import warnings

import growth
import imaging
import inverse_problems
import likelihoods
import mri
import numba  # noqa: F401  Once it is loaded, kernels are compiled at once, whichever job runs first.
import others
import paper_methods
import programs
import regression
import sparse_models
import stencils
import structures
from timing import HEADER

JOBS = {
    job.__name__: job
    for job in (
        *(regression.mcp, regression.l1, regression.cvxpy, regression.path),
        *(sparse_models.paths, sparse_models.groups, sparse_models.tasks, sparse_models.counts),
        *(sparse_models.classes, sparse_models.survival),
        *(programs.trend, programs.portfolio, programs.pursuit, programs.quantile),
        *(
            structures.chains,
            structures.svm,
            structures.sparse_nmf,
            structures.completion,
            structures.ratings,
        ),
        *(imaging.denoise, imaging.deblur, imaging.inpaint, imaging.mcp_tv),
        *(inverse_problems.ct, inverse_problems.blind),
        *(stencils.tgv, stencils.anisotropic),
        *(mri.sense_tv, mri.sense_wavelets),
        *(likelihoods.precision, likelihoods.kl_nmf, likelihoods.transport),
        *(paper_methods.vsapg, paper_methods.palm),
        *(others.nmf, others.penalty, others.process, stencils.certified, growth.growth),
        *(inverse_problems.whole_solves, inverse_problems.volume),
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", metavar="JOB", help=f"any of {', '.join(JOBS)}; all if none is given"
    )
    names = parser.parse_args().jobs or list(JOBS)
    if unknown := [name for name in names if name not in JOBS]:
        parser.error(f"no job `{unknown[0]}`; the jobs are {', '.join(JOBS)}")
    # Runs are cut short on purpose, once they are accurate enough.
    warnings.simplefilter("ignore")
    print(HEADER)
    for name in names:
        for row in JOBS[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
