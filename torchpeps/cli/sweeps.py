"""The command `sweep`."""

from argparse import Namespace
from functools import partial

import numpy as np

from torchpeps.analysis.sweeps import sweep as swept
from torchpeps.cli.arguments import show_progress
from torchpeps.cli.folders import remove_damaged, replacing, unless_overwriting
from torchpeps.cli.hamiltonians import model_from
from torchpeps.cli.inspection import save_figure
from torchpeps.cli.ranks import ranks
from torchpeps.io.runs import AnotherRun
from torchpeps.models import Model
from torchpeps.runtime.checks import positive_integer


def sweep(options: Namespace) -> bool:
    name, *numbers = options.over
    try:
        values = np.linspace(
            *map(float, numbers[:2]), positive_integer(int(numbers[2]), "COUNT", 10**4)
        )  # type: ignore[call-overload]
    except ValueError:
        raise ValueError(
            "--over takes a name, the first and the last value and their count; got "
            f"{' '.join(options.over)}"
        ) from None

    def build(**value: float) -> Model:
        return model_from(options, value)

    saved, data = options.out / "sweep-momenta", options.out / "sweep.npz"
    work = partial(
        swept,
        build,
        D=options.D,
        q=options.q or (),
        chi=options.chi,
        workers=options.workers,
        device=options.device,
        checkpoint=saved,
        progress=show_progress(options),
        **{name: values},
    )
    with ranks(options.device, options.out, alone=True) as team:
        remove_damaged(options)
        with unless_overwriting(options):
            if not saved.exists() and (foreign := next(options.out.glob("sweep.*"), None)):
                raise AnotherRun(f"{foreign} exists")
        result = replacing(options, saved, work, team)
        result.save(data, overwrite=True)
        result.to_csv(data.with_suffix(".csv"), overwrite=True)
        save_figure(result, data.with_suffix(".png"))
    if not options.quiet:
        print(f"{result}\nwrote {data.with_suffix('.csv')}, .png and .npz")
    return result.converged
