"""Running one command on several hosts."""

import argparse

import jax

from jaxqed.errors import JaxqedError


def add_options(parser: argparse.ArgumentParser) -> None:
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument(
        "--distributed", action="store_true", help="join the other tasks of a SLURM or MPI job"
    )
    hosts.add_argument(
        "--coordinator", metavar="HOST:PORT", help="without a scheduler: the address of process 0"
    )
    hosts.add_argument(
        "--processes", type=int, metavar="N", help="with --coordinator: how many there are"
    )
    hosts.add_argument(
        "--process-id", type=int, metavar="I", help="with --coordinator: this one, from 0"
    )


def join(args: argparse.Namespace) -> None:
    manual = (args.coordinator, args.processes, args.process_id)
    if manual == (None,) * 3 and not args.distributed:
        return
    if None in manual and manual != (None,) * 3:
        raise JaxqedError(
            "--coordinator, --processes and --process-id go together. Give all three."
        )
    try:
        if args.coordinator is None:
            jax.distributed.initialize()
        else:
            # By default the coordinator would listen on every interface, not only the one named.
            jax.distributed.initialize(
                args.coordinator,
                args.processes,
                args.process_id,
                cluster_detection_method="deactivate",
                coordinator_bind_address=args.coordinator,
            )
    except (ValueError, RuntimeError) as error:
        raise JaxqedError(f"Cannot join the other processes: {error} Check the launch.") from None
