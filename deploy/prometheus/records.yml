# An experiment's counters are stored with its state, so they follow it from agent to agent. Each
# agent's series has a hole while the experiment is elsewhere, and a jump if it comes back. These
# rules join the pieces into one series, on which rate(), increase() and sum() are right.
groups:
  - name: thompson-agent-records
    interval: 15s
    rules:
      - record: arm:bandit_pulls_total:max
        expr: max by (job, experiment, arm) (bandit_pulls_total)
      - record: experiment:bandit_pulls_total:max
        expr: max by (job, experiment) (bandit_experiment_pulls_total)
      - record: experiment:bandit_rewards_total:max
        expr: max by (job, experiment) (bandit_rewards_total)
      - record: experiment:bandit_unmatched_rewards_total:max
        expr: max by (job, experiment) (bandit_unmatched_rewards_total)
      - record: experiment:bandit_ignored_names_total:max
        expr: max by (job, experiment) (bandit_ignored_names_total)
      - record: experiment:bandit_forgotten_early_total:max
        expr: max by (job, experiment) (bandit_forgotten_early_total)
      - record: experiment:bandit_expected_regret_total:max
        expr: max by (job, experiment) (bandit_expected_regret_total)
      - record: experiment:bandit_true_regret_total:max
        expr: max by (job, experiment) (bandit_true_regret_total)

      # Input partitions move too.
      - record: job:bandit_consumer_lag_records:sum
        expr: sum by (job) (max by (job, topic, partition) (bandit_consumer_lag_records))
