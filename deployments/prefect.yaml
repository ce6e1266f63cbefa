# Register with: prefect deploy --all --prefect-file deployments/prefect.yaml
# The LOWCOUNT_* variables are read then, and paths in them must be absolute;
# see docs/production.md.
name: lowcount

# Workers import the installed package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

deployments:
  - name: scheduled-survey
    description: Denoise whatever is new, changed or failed in the archive.
    entrypoint: lowcount.flows.process_survey
    work_pool:
      name: lowcount
    parameters:
      source: "{{ $LOWCOUNT_SOURCE }}"
      destination: "{{ $LOWCOUNT_DESTINATION }}"
      survey:
        limit: 1000  # a flow run with many more observations is slow to show
        settle: 120  # seconds; longer than a pause in a copy to the archive
    schedules:
      - cron: "{{ $LOWCOUNT_CRON }}"
        timezone: UTC
    # Overlapping runs do no harm, but would repeat each other's work.
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW

  - name: on-demand
    description: Denoise one image, cube or event list.
    entrypoint: lowcount.flows.denoise_cube
    work_pool:
      name: lowcount
