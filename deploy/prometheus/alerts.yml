# These need records.yml. docs/alerts.md says more on each, and alerts.test.yml tests them.
groups:
  - name: thompson-agent-health
    rules:
      - alert: BanditAgentDown
        # Only this rule and BanditServeDown depend on the name of the scrape job.
        expr: up{job=~".*thompson-agent.*"} == 0 or absent(up{job=~".*thompson-agent.*"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An agent cannot be scraped. Read its last log line.

      - alert: BanditAgentStalled
        expr: bandit_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An agent's main loop has stopped. Restart it.

      - alert: BanditAgentNotReady
        expr: bandit_ready == 0 and bandit_healthy == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An agent cannot join its group or restore its state. /readyz says why.

      - alert: BanditLagGrowing
        expr: |
          job:bandit_consumer_lag_records:sum > 1000
          and deriv(job:bandit_consumer_lag_records:sum[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Events arrive faster than they are read. Add agents, or send totals.

      - alert: BanditDeadLettersRising
        expr: |
          sum by (job, reason) (rate(bandit_dead_letters_total[10m]))
          / on (job) group_left sum by (job) (rate(bandit_events_total[10m])) > 0.01
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of events are refused as {{ $labels.reason }}. Run dead-letters list.

      - alert: BanditSnapshotStale
        expr: |
          (time() - bandit_snapshot_timestamp_seconds and bandit_snapshot_outdated == 1)
          > ignoring (partition) group_left 3 * bandit_snapshot_interval_seconds
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: State changes but no full snapshot is written, so a restore grows slower.

      - alert: BanditInputLost
        # Not increase(): the loss is found at start, before a scrape has seen the counter at 0.
        expr: |
          time() - max by (job, topic) (max_over_time(bandit_input_lost_timestamp_seconds[1h]) > 0)
          < 3600
        labels: {severity: critical}
        annotations:
          summary: Retention removed records of {{ $labels.topic }} before they were read.

      - alert: BanditInputBlocked
        expr: max by (job, topic, partition) (bandit_input_blocked_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: An open transaction blocks partition {{ $labels.partition }} of {{ $labels.topic }}.

      - alert: BanditThrottled
        expr: max by (job, direction) (rate(bandit_throttled_seconds_total[10m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A {{ $labels.direction }} quota holds an agent back most of the time.

      - alert: BanditConfigRefused
        expr: bandit_config_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The config on disk is bad, and a restart would fail. Run check.

  - name: thompson-agent-experiments
    rules:
      - alert: BanditRewardsStopped
        # The agent says so, which allows for nightly batches; or there has never been a reward.
        # For an agent too old to say, 20 rewards were due at this experiment's own rate.
        expr: |
          max by (job, experiment) (bandit_feedback_stopped) == 1
          or increase(experiment:bandit_rewards_total:max[30m]) == 0
          and (
            increase(experiment:bandit_pulls_total:max[30m])
            * experiment:bandit_rewards_total:max / experiment:bandit_pulls_total:max > 20
            unless on (job, experiment) bandit_feedback_stopped
            or experiment:bandit_rewards_total:max == 0
            and experiment:bandit_pulls_total:max > 1000
            and increase(experiment:bandit_pulls_total:max[30m]) > 0
          )
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: Decisions go on in {{ $labels.experiment }}, but no rewards arrive.

      - alert: BanditArmWithoutFeedback
        expr: max by (job, experiment) (bandit_arms_without_feedback) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: An arm of {{ $labels.experiment }} is pulled and gets no feedback. Run status.

      - alert: BanditImpressionMismatch
        expr: |
          max by (job, experiment) (bandit_impression_mismatch_ratio) > 0.05
          and increase(experiment:bandit_pulls_total:max[30m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Impressions of {{ $labels.experiment }} do not follow the published allocation.

      - alert: BanditWindowCutOff
        expr: max by (job, experiment) (bandit_window_cut_off) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The window of {{ $labels.experiment }} ends while rewards still arrive.

      - alert: BanditOnlySuccesses
        expr: max by (job, experiment) (bandit_warning{kind="only_successes"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Only successes of {{ $labels.experiment }} arrive. Set feedback to implicit.

      - alert: BanditRewardsRefused
        expr: max by (job, experiment) (bandit_warning{kind="refused_rewards"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Rewards of {{ $labels.experiment }} are refused, so its means are off.

      - alert: BanditCheckFailing
        # Every check that has no alert of its own.
        expr: |
          max by (job, experiment, kind) (bandit_warning{
            kind!~"only_successes|arm_without_feedback|feedback_stopped",
            kind!~"refused_rewards|window_cut_off|fallbacks"
          }) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The check {{ $labels.kind }} holds back a winner of {{ $labels.experiment }}.

      - alert: BanditManyFallbacks
        expr: max by (job, experiment) (bandit_warning{kind="fallbacks"}) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Many impressions of {{ $labels.experiment }} are fallbacks.

      - alert: BanditMemoryLimitReached
        expr: increase(experiment:bandit_forgotten_early_total:max[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A limit makes {{ $labels.experiment }} forget decisions or ids early.

  - name: thompson-agent-serve
    rules:
      - alert: BanditServeDown
        # Without absent(), since many deployments have no `serve`.
        expr: up{job=~".*thompson-serve.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An instance of serve cannot be scraped. Read its last log line.

      - alert: BanditServeCutOff
        expr: bandit_serve_kafka_fault == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: An instance of serve cannot use Kafka, and its queue is filling. Read its log.

      - alert: BanditServeDroppingEvents
        expr: |
          sum by (job, instance) (increase(bandit_serve_dropped_impressions_total[5m])) > 0
          or sum by (job, instance) (
            increase(bandit_serve_requests_total{route=~"rewards|identify", status="503"}[5m])
          ) > 0
        labels: {severity: critical}
        annotations:
          summary: The queue of serve is full, so impressions are lost or rewards turned away.

      - alert: BanditServeFallingBack
        expr: |
          sum by (job) (rate(bandit_serve_fallbacks_total[10m]))
          / sum by (job) (rate(bandit_serve_requests_total{route=~"choose|ofrep", status="200"}[10m]))
          > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of the choices of serve are fallbacks, which ignore what was learned.

      - alert: BanditServeRejectingRequests
        expr: |
          sum by (job, route, status) (rate(bandit_serve_requests_total{status=~"4..|500"}[10m]))
          / on (job, route) group_left sum by (job, route) (rate(bandit_serve_requests_total[10m]))
          > 0.01
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of the requests to {{ $labels.route }} get a {{ $labels.status }}.
