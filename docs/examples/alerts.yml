# Prometheus rules for nodes that are scraped as the job "arktower", on signet or mainnet.
groups:
  - name: arktower
    rules:
      - alert: ArktowerDown
        expr: up{job="arktower"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The node is down or stalled, and watches nothing." }
      - alert: ArktowerEmergency
        expr: arktower_problem{problem=~"double_sign|chain_alarm|guard_refuses"} == 1
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.problem }}: read the node's status now." }
      - alert: ArktowerDefenceless
        expr: arktower_problem{problem=~"chain_blind|fee_reserve_short"} == 1
        for: 10m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.problem }}: the node could miss a deadline." }
      - alert: ArktowerNotServing
        expr: arktower_problem{problem=~"operator_.*|not_accepting|rounds_held_up"} == 1
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.problem }}: read the node's status." }
      - alert: ArktowerDeadlineNear
        expr: arktower_next_deadline_height - arktower_chain_height < 72
        labels: { severity: warning }
        annotations: { summary: "A VTXO is not swapped, and goes on chain in {{ $value }} blocks." }
      - alert: ArktowerCapacityLow
        expr: arktower_exposure_sat / (arktower_capacity_sat > 0) > 0.9
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Exposure is near the capacity. Swap, or set up a larger instance." }
      - alert: ArktowerPeersSlow
        expr: arktower_round_trip_seconds > arktower_delta_seconds
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A round trip to a member takes longer than delta." }
      - alert: ArktowerWebhookStuck
        expr: arktower_webhook_backlog > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "The webhook's receiver is not taking events." }
