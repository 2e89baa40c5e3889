# A scheduler, two workers and the job, on the lake in out/flights. No port is published.
x-common: &common
  image: dask-mscle
  init: true
  user: "${MSCLE_USER:-1000}"
  working_dir: /tmp
  volumes:
    - ../out:/data

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --no-dashboard]

  worker:
    <<: *common
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB]
    depends_on: [scheduler]
    deploy:
      replicas: 2

  job:
    <<: *common
    command: [dask-mscle, run, /jobs/job.toml, --scheduler, "tcp://scheduler:8786"]
    environment:
      MSCLE_LAKE: /data/flights
      MSCLE_OUT: /data/compose
    depends_on: [worker]
