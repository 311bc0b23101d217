# docs/operations.md says what to do about each.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: linkfit
spec:
  groups:
    - name: linkfit
      rules:
        - alert: LinkfitScorerDown
          expr: absent(up{job="linkfit-scorer"} == 1)
          for: 2m
          labels: {severity: critical}
          annotations: {summary: No scorer is running.}
        - alert: LinkfitRequestsFailing
          expr: >-
            sum(rate(linkfit_requests_total{job="linkfit-scorer", status=~"INTERNAL|UNAVAILABLE|RESOURCE_EXHAUSTED"}[5m]))
            / sum(rate(linkfit_requests_total{job="linkfit-scorer"}[5m])) > 0.01
          for: 5m
          labels: {severity: critical}
          annotations: {summary: Over 1% of scoring requests fail or are shed.}
        - alert: LinkfitScoringSlow
          expr: >-
            histogram_quantile(0.99, sum by (le) (rate(linkfit_request_seconds_bucket{method=~"Score|.*ModelInfer"}[5m]))) > 0.25
          for: 10m
          labels: {severity: warning}
          annotations: {summary: The slowest 1% of scoring requests take over 250 ms.}
        - alert: LinkfitRegistryTrouble
          expr: sum by (reason) (rate(linkfit_registry_failures_total[5m])) > 0
          for: 10m
          labels: {severity: warning}
          annotations: {summary: "Scorers cannot follow the registry: {{ $labels.reason }}."}
        - alert: LinkfitUnseenLevels
          expr: >-
            sum by (model, column) (rate(linkfit_unseen_levels_total[30m]))
            / on (model) group_left sum by (model) (rate(linkfit_rows_total[30m])) > 0.05
          for: 30m
          labels: {severity: warning}
          annotations: {summary: "Over 5% of the rows for {{ $labels.model }} have a new level of {{ $labels.column }}."}
        - alert: LinkfitInvalidValues
          expr: >-
            sum by (model, expression) (rate(linkfit_invalid_values_total[30m]))
            / on (model) group_left sum by (model) (rate(linkfit_rows_total[30m])) > 0.01
          for: 30m
          labels: {severity: warning}
          annotations: {summary: "Over 1% of the rows for {{ $labels.model }} are invalid in {{ $labels.expression }}."}
        - alert: LinkfitNumbersForLevels
          expr: sum by (model, column) (rate(linkfit_unmatched_numbers_total[30m])) > 0
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "{{ $labels.model }} gets numbers for {{ $labels.column }}, whose levels are text."}
        - alert: LinkfitPredictionsOutOfRange
          expr: sum by (model) (rate(linkfit_out_of_range_total[30m])) > 0
          for: 5m
          labels: {severity: warning}
          annotations: {summary: "{{ $labels.model }} predicts values that its family cannot have."}
        - alert: LinkfitJobsWaiting
          expr: linkfit_jobs_queued > 0
          for: 2h
          labels: {severity: warning}
          annotations: {summary: Training jobs have been queued for two hours.}
