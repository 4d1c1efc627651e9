"""A simulated cluster with what an operator has beside it: the commands and the metrics."""

from unittest.mock import patch

from tests.simulation.kafka.adapter import SimulatedAdapter
from tests.simulation.simulation import Simulation
from tests.support.clients import run_command, write_config
from tests.support.scraping import Scrape
from thompson_agent.kafka import adapter
from thompson_agent.monitoring.collector import Collector


class SimulatedDeployment(Simulation):
    """Use it in a `with`. The config file for the commands goes in `directory`."""

    def __init__(self, directory, *arguments, **options):
        super().__init__(*arguments, **options)
        self.config_path = directory / "simulated.toml"
        write_config(self.config_path, self.sections)

    def __enter__(self):
        def connect(settings, _library):
            return SimulatedAdapter(self.broker, self.adapter.process, settings)

        self.enter_context(patch.object(adapter, "Adapter", connect))
        return super().__enter__()

    def command(self, *arguments, **options):
        """The agents run on while the command waits for Kafka."""
        return run_command(self.config_path, *arguments, **options)

    def metric(self, name, **labels):
        """The sum of the samples with these labels, over the agents that are running."""
        collectors = (Collector(each.monitor) for each in self.running)
        return sum(Scrape(each.scrape()).total(name, **labels) for each in collectors)

    def make_anew(self, name):
        """Deletes the topic, and creates an empty one of the same name."""
        topic = self.topic(name)
        self.delete_topic(name)
        self.create_topic(name, len(topic.logs), topic.settings)

    def delete_topic(self, name):
        self.broker.delete_topic(f"{self.adapter.settings.topic_prefix}.{name}")
