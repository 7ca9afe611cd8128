# promtool test rules alerts-test.yml
# Each case gives a server that is "ill" and one that is only near it, "well", and lists every alert that fires.
# Samples are a minute apart.
rule_files: [alerts.yml]
tests:
  - name: down, unlike a missed scrape
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="ill"}', values: 1 1 0 0 0 }
      - { series: 'up{job="callout", instance="well"}', values: 1 1 1 0 1 }
    promql_expr_test:
      - expr: &firing count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="CalloutDown", instance="ill"}', value: 1 }

  - name: no job of that name
    interval: 1m
    input_series:
      - { series: 'up{job="other", instance="well"}', values: 1x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="CalloutNotScraped"}', value: 1 }
      - expr: *firing
        eval_time: 4m
        exp_samples: []

  - name: not ready, unlike a drain
    interval: 1m
    input_series:
      - { series: 'callout_ready{instance="ill"}', values: 1 0 0 0 0 }
      - { series: 'callout_ready{instance="well"}', values: 1 1 0 0 0 }
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="CalloutNotReady", instance="ill"}', value: 1 }

  - name: restarting, unlike one restart
    interval: 1m
    input_series:
      - { series: 'callout_start_time_seconds{instance="ill"}', values: 1 2 3 4 }
      - { series: 'callout_start_time_seconds{instance="well"}', values: 1 1 2 2 }
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples:
          - { labels: '{alertname="CalloutRestarting", instance="ill"}', value: 1 }

  - name: one urgent call fails, unlike a counter that starts again
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_urgent_calls_failed_total{instance="ill"}', values: 0 0 1x10 }
      - { series: 'callout_urgent_calls_failed_total{instance="well"}', values: 3 3 0x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutUrgentCallFailed", instance="ill"}', value: 1 }
      - expr: *firing
        eval_time: 9m
        exp_samples: []

  - name: calls are lost, unlike a small share or a small number
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_calls_ended_total{outcome="lost", instance="ill"}', values: 0+2x15 }
      - { series: 'callout_calls_ended_total{outcome="lost", instance="well"}', values: 0+2x15 }
      - { series: 'callout_calls_ended_total{outcome="completed", instance="ill"}', values: 0+10x15 }
      - { series: 'callout_calls_ended_total{outcome="completed", instance="well"}', values: 0+100x15 }
      - { series: 'callout_calls_ended_total{outcome="lost", instance="small"}', values: 0x9 2x5 }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="CalloutCallsLost", instance="ill"}', value: 1 }

  - name: server errors go on, unlike one of them or a lack of rights
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_refusals_total{request="call", status="500", instance="ill"}', values: 0+1x10 }
      - { series: 'callout_refusals_total{request="call", status="500", instance="well"}', values: 1x4 2x5 }
      - { series: 'callout_refusals_total{request="call", status="403", instance="well"}', values: 0+9x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="CalloutRefusingCalls", instance="ill"}', value: 1 }

  - name: requests are shed, unlike a stranger's that are limited
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_sip_dropped_total{cause="shed", instance="ill"}', values: 0+9x10 }
      - { series: 'callout_sip_dropped_total{cause="rate_limited", instance="well"}', values: 0+9x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="CalloutOverloaded", instance="ill"}', value: 1 }

  - name: calls are displaced, unlike one
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_calls_displaced_total{instance="ill"}', values: 0+1x10 }
      - { series: 'callout_calls_displaced_total{instance="well"}', values: 0x4 1x5 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="CalloutOverloaded", instance="ill"}', value: 1 }

  - name: access is slow for 10%, unlike 3%
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_access_seconds_bucket{le="0.3", instance="ill"}', values: 0+90x20 }
      - { series: 'callout_access_seconds_bucket{le="1", instance="ill"}', values: 0+100x20 }
      - { series: 'callout_access_seconds_bucket{le="+Inf", instance="ill"}', values: 0+100x20 }
      - { series: 'callout_access_seconds_bucket{le="0.3", instance="well"}', values: 0+97x20 }
      - { series: 'callout_access_seconds_bucket{le="1", instance="well"}', values: 0+100x20 }
      - { series: 'callout_access_seconds_bucket{le="+Inf", instance="well"}', values: 0+100x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="CalloutSlowAccess", instance="ill"}', value: 1 }

  - name: set-up is slow for 10%, unlike 3% or calls that ring
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_call_setup_seconds_bucket{rang="false", le="1", instance="ill"}', values: 0+90x20 }
      - { series: 'callout_call_setup_seconds_bucket{rang="false", le="5", instance="ill"}', values: 0+100x20 }
      - { series: 'callout_call_setup_seconds_bucket{rang="false", le="+Inf", instance="ill"}', values: 0+100x20 }
      - { series: 'callout_call_setup_seconds_bucket{rang="false", le="1", instance="well"}', values: 0+97x20 }
      - { series: 'callout_call_setup_seconds_bucket{rang="false", le="5", instance="well"}', values: 0+100x20 }
      - { series: 'callout_call_setup_seconds_bucket{rang="false", le="+Inf", instance="well"}', values: 0+100x20 }
      - { series: 'callout_call_setup_seconds_bucket{rang="true", le="5", instance="well"}', values: 0x20 }
      - { series: 'callout_call_setup_seconds_bucket{rang="true", le="+Inf", instance="well"}', values: 0+9x20 }
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples:
          - { labels: '{alertname="CalloutSlowSetUp", instance="ill"}', value: 1 }

  - name: 2% of media is unsent, unlike 0.5%
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_packets_forwarded_total{instance="ill"}', values: 0+1000x10 }
      - { series: 'callout_packets_forwarded_total{instance="well"}', values: 0+1000x10 }
      - { series: 'callout_packets_dropped_total{cause="unsent", instance="ill"}', values: 0+20x10 }
      - { series: 'callout_packets_dropped_total{cause="unsent", instance="well"}', values: 0+5x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="CalloutMediaUnsent", instance="ill"}', value: 1 }

  - name: a partner is down, unlike one that is back at once
    interval: 1m
    input_series:
      - { series: 'callout_partner_up{partner="police", instance="ill"}', values: 1 0 0 0 }
      - { series: 'callout_partner_up{partner="police", instance="well"}', values: 1 1 0 1 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutPartnerDown", instance="ill"}', value: 1 }

  - name: a node is down, unlike one that has restarted
    interval: 1m
    input_series:
      - { series: 'callout_node_up{node="b", instance="ill"}', values: 1 0 0 0 }
      - { series: 'callout_node_up{node="b", instance="well"}', values: 1 1 0 1 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutNodeDown", instance="ill"}', value: 1 }

  - name: the store fails, unlike the collector
    interval: 1m
    input_series:
      - { series: 'callout_output_failing{output="store", instance="ill"}', values: 0 1 1 }
      - { series: 'callout_output_failing{output="hep", instance="well"}', values: 0 1 1 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutCannotWrite", instance="ill"}', value: 1 }

  - name: records are lost, unlike long ago
    interval: 1m
    input_series:
      - { series: 'callout_output_lost_total{output="records", instance="ill"}', values: 0 0 1 }
      - { series: 'callout_output_lost_total{output="records", instance="well"}', values: 7 7 7 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutOutputLost", instance="ill"}', value: 1 }

  - name: the PCF fails, unlike long ago
    interval: 1m
    input_series:
      - { series: 'callout_pcf_failures_total{instance="ill"}', values: 0 0 1 }
      - { series: 'callout_pcf_failures_total{instance="well"}', values: 7 7 7 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutPcfFailing", instance="ill"}', value: 1 }

  - name: 81% of the limit, unlike 80%
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_calls_limit{instance="ill"}', values: 100x10 }
      - { series: 'callout_calls_limit{instance="well"}', values: 100x10 }
      - { series: 'callout_calls_active{instance="ill"}', values: 81x10 }
      - { series: 'callout_calls_active{instance="well"}', values: 80x10 }
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
        exp_samples:
          - { labels: '{alertname="CalloutNearCallLimit", instance="ill"}', value: 1 }

  - name: a refused file stays, unlike one that is mended
    interval: 1m
    input_series:
      - { series: 'up{job="callout", instance="well"}', values: 1x70 }
      - { series: 'callout_config_last_reload_successful{instance="ill"}', values: 0x12 }
      - { series: 'callout_config_last_reload_successful{instance="well"}', values: 0x8 1x3 }
    promql_expr_test:
      - expr: *firing
        eval_time: 12m
        exp_samples:
          - { labels: '{alertname="CalloutReloadRefused", instance="ill"}', value: 1 }

  - name: a call panics, unlike long ago
    interval: 1m
    input_series:
      - { series: 'callout_calls_panicked_total{instance="ill"}', values: 0 0 1 }
      - { series: 'callout_calls_panicked_total{instance="well"}', values: 7 7 7 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutPanicked", instance="ill"}', value: 1 }

  - name: an alert reaches nobody, unlike long ago
    interval: 1m
    input_series:
      - { series: 'callout_alerts_unreached_total{instance="ill"}', values: 0 0 1 }
      - { series: 'callout_alerts_unreached_total{instance="well"}', values: 7 7 7 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutAlertUnreached", instance="ill"}', value: 1 }

  - name: a member lacks a key, unlike long ago
    interval: 1m
    input_series:
      - { series: 'callout_missing_keys_total{instance="ill"}', values: 0 0 1 }
      - { series: 'callout_missing_keys_total{instance="well"}', values: 7 7 7 }
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
        exp_samples:
          - { labels: '{alertname="CalloutKeyMissing", instance="ill"}', value: 1 }

  - name: a lost address that has come back, unlike a moment without a route to one peer
    interval: 1m
    input_series:
      - { series: 'callout_trouble{instance="ill", kind="address"}', values: 0 0 0 1 0 }
      - { series: 'callout_trouble{instance="well", kind="media-unsent"}', values: 0 0 0 1 1 }
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="CalloutHostTrouble", instance="ill"}', value: 1 }

  - name: sends that keep failing, a store written anew, and a PCF without priority
    interval: 1m
    input_series:
      - { series: 'callout_trouble{instance="ill", kind="sip-unsent"}', values: 1x4 }
      - { series: 'callout_trouble{instance="ill", kind="store-rewritten"}', values: 0 0 0 0 1 }
      - { series: 'callout_trouble{instance="ill", kind="pcf-priority"}', values: 0 0 0 0 1 }
      - { series: 'callout_trouble{instance="well", kind="pcf-priority"}', values: 0x4 }
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
        exp_samples:
          - { labels: '{alertname="CalloutCannotSend", instance="ill"}', value: 1 }
          - { labels: '{alertname="CalloutStoreRewritten", instance="ill"}', value: 1 }
          - { labels: '{alertname="CalloutNoBearerPriority", instance="ill"}', value: 1 }
