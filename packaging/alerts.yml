# Prometheus rules for Callout, scraped as the job "callout". Wake someone for "critical"; "warning" can wait for the day.
# `promtool test rules alerts-test.yml` tests them.
groups:
  - name: callout
    rules:
      - alert: CalloutDown
        expr: up{job="callout"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. See `systemctl status callout`; if it runs, check the scrape's token."

      - alert: CalloutNotScraped
        expr: absent(up{job="callout"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Nothing watches Callout. Give Prometheus a job named callout."

      # Longer than the default drain.
      - alert: CalloutNotReady
        expr: callout_ready == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready for calls. `callout ctl status` says why."

      - alert: CalloutRestarting
        expr: changes(callout_start_time_seconds[15m]) >= 3
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting, which interrupts its calls. Read `journalctl -u callout`."

      - alert: CalloutUrgentCallFailed
        expr: increase(callout_urgent_calls_failed_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "An emergency or imminent peril call failed on {{ $labels.instance }}. Find the caller in the console, and tell the control room."

      - alert: CalloutAlertUnreached
        expr: increase(callout_alerts_unreached_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "An alert or emergency on {{ $labels.instance }} reached nobody at first. See `callout ctl alerts`, and tell the control room."

      - alert: CalloutKeyMissing
        expr: increase(callout_missing_keys_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A member on {{ $labels.instance }} cannot hear a group, for lack of its key. The log names the member: give the device its key folder."

      # One in ten, and more than a few devices that have left coverage.
      - alert: CalloutCallsLost
        expr: |
          sum without (outcome) (increase(callout_calls_ended_total{outcome="lost"}[10m])) > 5
            > 0.1 * sum without (outcome) (increase(callout_calls_ended_total{outcome=~"lost|completed"}[10m]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is losing calls. The console gives the reasons; check the network to the devices."

      - alert: CalloutRefusingCalls
        expr: sum without (request, status, warning) (rate(callout_refusals_total{request="call", status=~"5.."}[2m])) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps refusing calls with server errors. The console gives the reasons."

      - alert: CalloutOverloaded
        expr: |
          sum without (cause) (rate(callout_sip_dropped_total{cause=~"overdue|shed"}[2m])) > 0
            or rate(callout_calls_displaced_total[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is shedding ordinary work. Look for a flood, or raise sip.shards or calls.max-calls."

      # The budgets of TS 22.179, of which the server should take a small part.
      - alert: CalloutSlowAccess
        expr: histogram_quantile(0.95, rate(callout_access_seconds_bucket[5m])) > 0.3
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Requests to talk wait over 300 ms on {{ $labels.instance }}. Check its CPU, and the links to partners."

      - alert: CalloutSlowSetUp
        expr: histogram_quantile(0.95, rate(callout_call_setup_seconds_bucket{rang="false"}[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Calls take over a second to connect on {{ $labels.instance }}. A call's ladder in the console shows who is slow."

      - alert: CalloutMediaUnsent
        expr: |
          sum without (cause) (rate(callout_packets_dropped_total{cause="unsent"}[2m]))
            > 0.01 * rate(callout_packets_forwarded_total[2m])
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot send over 1% of its media. Check its link, routes and firewall."

      - alert: CalloutPartnerDown
        expr: callout_partner_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach its partner {{ $labels.partner }}. Check the link, and call its operator."

      - alert: CalloutNodeDown
        expr: callout_node_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot reach node {{ $labels.node }} of its cluster. Check that host, its standby and the link."

      - alert: CalloutCannotWrite
        expr: callout_output_failing{output=~"store|records"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its {{ $labels.output }}. Mend the disk or Redis before any restart."

      - alert: CalloutHostTrouble
        expr: max_over_time(callout_trouble{kind=~"address|thread|listener|sip-blocked|memory|descriptors"}[2m]) == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has had a trouble that hinders calls: {{ $labels.kind }}. `callout ctl status` or the log has the particulars."

      - alert: CalloutCannotSend
        expr: callout_trouble{kind=~"sip-unsent|media-unsent"} == 1
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps failing to send to some peer. `callout ctl status` names it: check the routes and the firewall."

      - alert: CalloutStoreRewritten
        expr: callout_trouble{kind="store-rewritten"} == 1
        labels: { severity: warning }
        annotations:
          summary: "The store of {{ $labels.instance }} was removed or damaged, and has been written anew. Find what has touched the file."

      - alert: CalloutNoBearerPriority
        expr: callout_trouble{kind="pcf-priority"} == 1 or increase(callout_pcf_bearers_refused_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Calls on {{ $labels.instance }} do not get the bearers that they ask for. `callout ctl status` or the log says why."

      - alert: CalloutOutputLost
        expr: increase(callout_output_lost_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost {{ $labels.output }} output. Check the disk or the collector that takes it."

      - alert: CalloutPcfFailing
        expr: increase(callout_pcf_failures_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Calls on {{ $labels.instance }} go without bearer priority. Check the PCF; the log has its answers."

      - alert: CalloutNearCallLimit
        expr: callout_calls_active > 0.8 * callout_calls_limit
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} holds over 80% of the calls that it may. Raise calls.max-calls."

      - alert: CalloutReloadRefused
        expr: callout_config_last_reload_successful == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused its configuration, and may not start with it. Mend it, and reload."

      - alert: CalloutPanicked
        expr: increase(callout_calls_panicked_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A bug ended a call on {{ $labels.instance }}. Report it, with the log."
