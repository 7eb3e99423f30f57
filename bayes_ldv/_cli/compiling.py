"""The work of `compile`."""

from argparse import Namespace

from joblib import cpu_count

from bayes_ldv._analysis.progress import Bar
from bayes_ldv._errors import SpecificationError
from bayes_ldv._numerics.native.cache import folder
from bayes_ldv._numerics.precompile import compile_all

# More processes would spend longer on starting than on compiling.
_MOST_CORES = 8


def compile_everything(arguments: Namespace) -> None:
    cores = min(cpu_count(), _MOST_CORES) if arguments.cores is None else arguments.cores
    if cores < 1:
        raise SpecificationError(f"--cores {cores} is not valid. Give a whole number of at least 1.")
    with Bar("Compiling", show=arguments.progress) as bar:
        missing, total = compile_all(cores, bar.each)
    print(f"All {total} routines are in {folder()}; {missing or 'none'} had to be compiled.")
