# promtool test rules deploy/prometheus/alerts.test.yml
rule_files: [records.yml, alerts.yml]
evaluation_interval: 1m
group_eval_order:
  [thompson-agent-records, thompson-agent-health, thompson-agent-experiments, thompson-agent-serve]

tests:
  - name: down for good, but not for one scrape or in another job
    interval: 1m
    input_series:
      - {series: 'up{job="shop/thompson-agent", instance="a"}', values: 1 0 1 1 1 0x10}
      - {series: 'up{job="node", instance="a"}', values: 0x15}
    alert_rule_test:
      - {alertname: BanditAgentDown, eval_time: 3m}
      - alertname: BanditAgentDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: shop/thompson-agent, instance: a}
            exp_annotations: &down {summary: An agent cannot be scraped. Read its last log line.}

  - name: no agent is left to scrape
    interval: 1m
    input_series:
      - {series: 'up{job="thompson-agent"}', values: 1 1 stale}
    alert_rule_test:
      - alertname: BanditAgentDown
        eval_time: 5m
        exp_alerts: [{exp_labels: {severity: critical}, exp_annotations: *down}]

  - name: a is stalled, b is cut off from Kafka, and c only rebalances
    interval: 1m
    input_series:
      - {series: 'bandit_healthy{instance="a"}', values: 1x4 0x10}
      - {series: 'bandit_ready{instance="a"}', values: 1x4 0x10}
      - {series: 'bandit_healthy{instance="b"}', values: 1x15}
      - {series: 'bandit_ready{instance="b"}', values: 1x4 0x10}
      - {series: 'bandit_healthy{instance="c"}', values: 1x15}
      - {series: 'bandit_ready{instance="c"}', values: 1x10 0 0 1}
    alert_rule_test:
      - {alertname: BanditAgentStalled, eval_time: 4m}
      - {alertname: BanditAgentNotReady, eval_time: 7m}
      - alertname: BanditAgentStalled
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: An agent's main loop has stopped. Restart it.}
      - alertname: BanditAgentNotReady
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: b}
            exp_annotations:
              summary: An agent cannot join its group or restore its state. /readyz says why.

  - name: lag that grows, but not lag that is small or shrinks
    interval: 1m
    input_series:
      - {series: 'bandit_consumer_lag_records{job="grows", partition="0"}', values: 0+300x30}
      - {series: 'bandit_consumer_lag_records{job="small", partition="0"}', values: 0+10x30}
      - {series: 'bandit_consumer_lag_records{job="shrinks", partition="0"}', values: 9000-99x30}
    alert_rule_test:
      - {alertname: BanditLagGrowing, eval_time: 10m}
      - alertname: BanditLagGrowing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: grows}
            exp_annotations:
              summary: Events arrive faster than they are read. Add agents, or send totals.

  - name: a stream of dead letters, but not a trickle
    interval: 1m
    input_series:
      - {series: 'bandit_events_total{job="j"}', values: 0+1000x60}
      - {series: 'bandit_dead_letters_total{job="j", reason="late"}', values: 0+2x60}
      - {series: 'bandit_dead_letters_total{job="j", reason="invalid"}', values: 0x30 50+50x30}
    alert_rule_test:
      - {alertname: BanditDeadLettersRising, eval_time: 30m}
      - alertname: BanditDeadLettersRising
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: j, reason: invalid}
            exp_annotations:
              summary: Over 1% of events are refused as invalid. Run dead-letters list.

  - name: an old snapshot of changing state, but not of idle state or a fresh one
    interval: 1m
    input_series:
      - {series: bandit_snapshot_interval_seconds, values: 300x60}
      - {series: 'bandit_snapshot_timestamp_seconds{partition="0"}', values: 0x60}
      - {series: 'bandit_snapshot_outdated{partition="0"}', values: 1x60}
      - {series: 'bandit_snapshot_timestamp_seconds{partition="1"}', values: 0x60}
      - {series: 'bandit_snapshot_outdated{partition="1"}', values: 0x60}
      - {series: 'bandit_snapshot_timestamp_seconds{partition="2"}', values: 0+60x60}
      - {series: 'bandit_snapshot_outdated{partition="2"}', values: 1x60}
    alert_rule_test:
      - {alertname: BanditSnapshotStale, eval_time: 20m}
      - alertname: BanditSnapshotStale
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, partition: "0"}
            exp_annotations:
              summary: State changes but no full snapshot is written, so a restore grows slower.

  - name: a loss found before the first scrape fires for an hour, also if the agent restarts
    interval: 1m
    input_series:
      - {series: 'bandit_input_lost_timestamp_seconds{topic="rewards"}', values: _x5 290x10 0x60}
      - {series: 'bandit_input_lost_timestamp_seconds{topic="requests"}', values: 0x75}
    alert_rule_test:
      - alertname: BanditInputLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, topic: rewards}
            exp_annotations: {summary: Retention removed records of rewards before they were read.}
      - {alertname: BanditInputLost, eval_time: 70m}

  - name: a transaction stays open, and others are only slow
    interval: 1m
    input_series:
      - {series: 'bandit_input_blocked_seconds{topic="rewards", partition="2"}', values: 0+60x10 0x5}
      - {series: 'bandit_input_blocked_seconds{topic="rewards", partition="3"}', values: 60x16}
    alert_rule_test:
      - alertname: BanditInputBlocked
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, topic: rewards, partition: "2"}
            exp_annotations: {summary: An open transaction blocks partition 2 of rewards.}
      - {alertname: BanditInputBlocked, eval_time: 13m}

  - name: a quota holds writes back, until it is raised
    interval: 1m
    input_series:
      - {series: 'bandit_throttled_seconds_total{direction="write"}', values: 0+55x30 1650x20}
      - {series: 'bandit_throttled_seconds_total{direction="read"}', values: 0+5x50}
    alert_rule_test:
      - alertname: BanditThrottled
        eval_time: 28m
        exp_alerts:
          - exp_labels: {severity: warning, direction: write}
            exp_annotations: {summary: A write quota holds an agent back most of the time.}
      - {alertname: BanditThrottled, eval_time: 45m}

  - name: a bad config, until it is mended
    interval: 1m
    input_series:
      - {series: bandit_config_reload_successful, values: 0x10 1x5}
    alert_rule_test:
      - alertname: BanditConfigRefused
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The config on disk is bad, and a restart would fail. Run check.
      - {alertname: BanditConfigRefused, eval_time: 12m}

  - name: rewards stop or never start, but are not just rare, and traffic has not stopped too
    interval: 1m
    input_series:
      - {series: 'bandit_experiment_pulls_total{experiment="stops"}', values: 0+100x90}
      - {series: 'bandit_rewards_total{experiment="stops"}', values: 0+5x30 150x60}
      - {series: 'bandit_experiment_pulls_total{experiment="never"}', values: 0+30x90}
      - {series: 'bandit_rewards_total{experiment="never"}', values: 0x90}
      - {series: 'bandit_experiment_pulls_total{experiment="rare"}', values: 0+100x90}
      - {series: 'bandit_rewards_total{experiment="rare"}', values: 2x90}
      - {series: 'bandit_experiment_pulls_total{experiment="idle"}', values: 5000x90}
      - {series: 'bandit_rewards_total{experiment="idle"}', values: 900x90}
    alert_rule_test:
      - {alertname: BanditRewardsStopped, eval_time: 40m}
      - alertname: BanditRewardsStopped
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, experiment: stops}
            exp_annotations: {summary: "Decisions go on in stops, but no rewards arrive."}
          - exp_labels: {severity: critical, experiment: never}
            exp_annotations: {summary: "Decisions go on in never, but no rewards arrive."}

  - name: the agent tells a stall from the pause between two nightly batches
    interval: 1m
    input_series:
      - {series: 'bandit_feedback_stopped{experiment="stalled"}', values: 0x30 1x60}
      - {series: 'bandit_feedback_stopped{experiment="nightly"}', values: 0x90}
      - {series: 'bandit_experiment_pulls_total{experiment="nightly"}', values: 9000+100x90}
      - {series: 'bandit_rewards_total{experiment="nightly"}', values: 900x90}
    alert_rule_test:
      - {alertname: BanditRewardsStopped, eval_time: 40m}
      - alertname: BanditRewardsStopped
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: critical, experiment: stalled}
            exp_annotations: {summary: "Decisions go on in stalled, but no rewards arrive."}

  - name: an arm stays silent while its experiment moves, but not one whose feedback is slow
    interval: 1m
    input_series:
      - {series: 'bandit_arms_without_feedback{experiment="home", instance="a"}', values: 1x20 stale}
      - {series: 'bandit_arms_without_feedback{experiment="home", instance="b"}', values: _x20 1x20}
      - {series: 'bandit_arms_without_feedback{experiment="slow", instance="a"}', values: 3x20 0x20}
    alert_rule_test:
      - {alertname: BanditArmWithoutFeedback, eval_time: 20m}
      - alertname: BanditArmWithoutFeedback
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: home}
            exp_annotations: {summary: An arm of home is pulled and gets no feedback. Run status.}

  - name: impressions far off, but not slightly off or long ago
    interval: 1m
    input_series:
      - {series: 'bandit_impression_mismatch_ratio{experiment="far"}', values: 0.2x45}
      - {series: 'bandit_experiment_pulls_total{experiment="far"}', values: 0+100x45}
      - {series: 'bandit_impression_mismatch_ratio{experiment="near"}', values: 0.01x45}
      - {series: 'bandit_experiment_pulls_total{experiment="near"}', values: 0+100x45}
      - {series: 'bandit_impression_mismatch_ratio{experiment="over"}', values: 0.2x45}
      - {series: 'bandit_experiment_pulls_total{experiment="over"}', values: 900x45}
    alert_rule_test:
      - {alertname: BanditImpressionMismatch, eval_time: 20m}
      - alertname: BanditImpressionMismatch
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: far}
            exp_annotations: {summary: Impressions of far do not follow the published allocation.}

  - name: a window that is too short, and a limit that is reached
    interval: 1m
    input_series:
      - {series: 'bandit_window_cut_off{experiment="home"}', values: 0x9 1x70}
      - {series: 'bandit_forgotten_early_total{experiment="home"}', values: 500x69 900x10}
    alert_rule_test:
      - {alertname: BanditWindowCutOff, eval_time: 60m}
      - {alertname: BanditMemoryLimitReached, eval_time: 60m}
      - alertname: BanditWindowCutOff
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: home}
            exp_annotations: {summary: The window of home ends while rewards still arrive.}
      - alertname: BanditMemoryLimitReached
        eval_time: 75m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: home}
            exp_annotations: {summary: A limit makes home forget decisions or ids early.}

  - name: one pull a second stays one as an experiment goes from a to b and back
    interval: 1m
    input_series:
      # At minute 4 both are seen, because scrapes of a and b do not coincide.
      - series: 'bandit_pulls_total{experiment="home", arm="x", instance="a"}'
        values: 6000+60x3 6200 stale _x2 6480+60x4
      - series: 'bandit_pulls_total{experiment="home", arm="x", instance="b"}'
        values: _x4 6240+60x3 stale
    promql_expr_test:
      - expr: sum(rate(arm:bandit_pulls_total:max[10m]))
        eval_time: 11m
        exp_samples: [{labels: "{}", value: 1}]
      - expr: sum(arm:bandit_pulls_total:max)
        eval_time: 4m
        exp_samples: [{labels: "{}", value: 6240}]
      # Why the rule exists: a's own series counts b's pulls again.
      - expr: sum(rate(bandit_pulls_total[10m])) > bool 1.2
        eval_time: 11m
        exp_samples: [{labels: "{}", value: 1}]

  - name: serve a is down, b is cut off from Kafka, and c only stumbles
    interval: 1m
    input_series:
      - {series: 'up{job="thompson-agent", instance="agent"}', values: 1x10}
      - {series: 'up{job="shop/thompson-serve", instance="a"}', values: 1 0 1 1 1 0x5}
      - {series: 'bandit_serve_kafka_fault{instance="b"}', values: 0x4 1x5}
      - {series: 'bandit_serve_kafka_fault{instance="c"}', values: 0 0 1 0x4 1 0}
    alert_rule_test:
      - {alertname: BanditServeDown, eval_time: 3m}
      - {alertname: BanditServeCutOff, eval_time: 3m}
      - {alertname: BanditAgentDown, eval_time: 8m}
      - alertname: BanditServeDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: shop/thompson-serve, instance: a}
            exp_annotations:
              summary: An instance of serve cannot be scraped. Read its last log line.
      - alertname: BanditServeCutOff
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, instance: b}
            exp_annotations:
              summary: An instance of serve cannot use Kafka, and its queue is filling. Read its log.

  - name: serve a drops impressions, and b turns rewards away
    interval: 1m
    input_series:
      - {series: 'bandit_serve_dropped_impressions_total{instance="a"}', values: 0x5 10+10x5}
      - {series: 'bandit_serve_dropped_impressions_total{instance="b"}', values: 7x11}
      - series: 'bandit_serve_requests_total{instance="b", route="rewards", status="503"}'
        values: 0x5 1x5
    alert_rule_test:
      - {alertname: BanditServeDroppingEvents, eval_time: 5m}
      - alertname: BanditServeDroppingEvents
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: &full
              summary: The queue of serve is full, so impressions are lost or rewards turned away.
          - exp_labels: {severity: critical, instance: b}
            exp_annotations: *full

  - name: faults of the feedback, each in one experiment
    interval: 1m
    input_series:
      - {series: 'bandit_warning{experiment="a", kind="only_successes"}', values: 0x10 1x30}
      - {series: 'bandit_warning{experiment="b", kind="refused_rewards"}', values: 0x10 1x30}
      - {series: 'bandit_warning{experiment="c", kind="fallbacks"}', values: 0x10 1x30}
      - {series: 'bandit_warning{experiment="d", kind="sample_ratio"}', values: 0x10 1x30}
    alert_rule_test:
      - {alertname: BanditCheckFailing, eval_time: 20m}
      - alertname: BanditCheckFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: d, kind: sample_ratio}
            exp_annotations:
              summary: The check sample_ratio holds back a winner of d.
      - {alertname: BanditOnlySuccesses, eval_time: 20m}
      - alertname: BanditOnlySuccesses
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: a}
            exp_annotations:
              summary: Only successes of a arrive. Set feedback to implicit.
      - {alertname: BanditRewardsRefused, eval_time: 20m}
      - alertname: BanditRewardsRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: b}
            exp_annotations:
              summary: Rewards of b are refused, so its means are off.
      - {alertname: BanditManyFallbacks, eval_time: 20m}
      - alertname: BanditManyFallbacks
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, experiment: c}
            exp_annotations:
              summary: Many impressions of c are fallbacks.

  - name: a few fallbacks and bad rewards, and then many
    interval: 1m
    input_series:
      - series: 'bandit_serve_requests_total{job="s", route="choose", status="200"}'
        values: 0+1000x70
      - {series: 'bandit_serve_fallbacks_total{job="s"}', values: 0+10x30 500+200x39}
      - series: 'bandit_serve_requests_total{job="s", route="rewards", status="202"}'
        values: 0+200x70
      # Under 1% of all requests, but not of the rewards.
      - series: 'bandit_serve_requests_total{job="s", route="rewards", status="400"}'
        values: 0+1x30 40+10x39
    alert_rule_test:
      - {alertname: BanditServeFallingBack, eval_time: 30m}
      - {alertname: BanditServeRejectingRequests, eval_time: 30m}
      - alertname: BanditServeFallingBack
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, job: s}
            exp_annotations:
              summary: Over 5% of the choices of serve are fallbacks, which ignore what was learned.
      - alertname: BanditServeRejectingRequests
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, job: s, route: rewards, status: "400"}
            exp_annotations: {summary: Over 1% of the requests to rewards get a 400.}
