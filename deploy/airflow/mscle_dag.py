"""A daily incremental fit, for Airflow 3.

The Airflow Variables mscle_job, mscle_lake and mscle_out give the job file, the lake and the
folder for outputs. mscle_command is the path of dask-mscle, so that it can live in an environment
of its own, and mscle_scheduler is a Dask scheduler's address; both are optional.
"""

import datetime as dt

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG(
    "dask_mscle_daily",
    schedule="@daily",
    start_date=dt.datetime(2025, 1, 1, tzinfo=dt.UTC),
    catchup=False,
    max_active_runs=1,
    doc_md=__doc__,
):
    BashOperator(
        task_id="fit",
        # Values go through the environment, so that the shell never reads them as code.
        bash_command='exec "$COMMAND" run "$JOB" --var "day=$DAY" --scheduler "$SCHEDULER"',
        env={
            "COMMAND": "{{ var.value.get('mscle_command', 'dask-mscle') }}",
            "SCHEDULER": "{{ var.value.get('mscle_scheduler', 'threads') }}",
            "JOB": "{{ var.value.mscle_job }}",
            "MSCLE_LAKE": "{{ var.value.mscle_lake }}",
            "MSCLE_OUT": "{{ var.value.mscle_out }}",
            "DAY": "{{ (dag_run.logical_date or dag_run.run_after) | ds }}",
        },
        append_env=True,
        # A retry resumes from the state.
        retries=2,
        execution_timeout=dt.timedelta(hours=6),
    )
