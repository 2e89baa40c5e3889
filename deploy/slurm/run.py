"""Start Dask workers as Slurm jobs, and run `dask-mscle run` on them.

Arguments that are not listed here go to that command, whose exit status becomes this one's.
"""

from __future__ import annotations

import argparse
import signal
import subprocess
import sys

from dask_jobqueue import SLURMCluster
from distributed.utils import get_ip_interface


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--interface", required=True, help="The nodes' network, such as ib0.")
    parser.add_argument("--partition")
    parser.add_argument("--jobs", type=int, default=2, help="Worker jobs.")
    parser.add_argument("--cores", type=int, default=1, help="Of each worker job.")
    parser.add_argument("--memory", default="2GiB", help="Of each worker job.")
    parser.add_argument("--walltime", default="02:00:00", help="Of each worker job.")
    options, rest = parser.parse_known_args()

    with SLURMCluster(
        queue=options.partition,
        cores=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        interface=options.interface,
        scheduler_options={"dashboard_address": f"{get_ip_interface(options.interface)}:0"},
    ) as cluster:
        cluster.scale(jobs=options.jobs)
        # The long time-out is for the workers' wait in the queue.
        where = ["--scheduler", cluster.scheduler_address, "--timeout", "3600"]
        job = subprocess.Popen([sys.executable, "-m", "dask_mscle", "run", *where, *rest])
        # Outlive the job, so that its workers are cancelled too.
        signal.signal(signal.SIGTERM, lambda *_: job.poll() is None and job.terminate())
        return job.wait()


if __name__ == "__main__":
    sys.exit(main())
