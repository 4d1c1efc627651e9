"""The agent: one session after another, until it is told to stop.

A session is one set of connections and the state that it has restored. After a broker fault the
agent drops both, and the next session restores the state from Kafka.
"""

from collections.abc import Callable
from contextlib import closing

from thompson_agent import logs
from thompson_agent.config.root import Config
from thompson_agent.core.errors import BrokerFault, ConfigError, InputError
from thompson_agent.host import Every
from thompson_agent.kafka.adapter import Adapter
from thompson_agent.kafka.adapters.contract import LoginRefused
from thompson_agent.kafka.session import Session
from thompson_agent.kafka.step_limit import StepLimit
from thompson_agent.monitoring.monitor import Monitor

_FIRST_WAIT, _LONGEST_WAIT = 0.1, 10.0


class Agent:
    def __init__(self, config: Config, adapter: Adapter, reload: Callable[[], Config]) -> None:
        self._config, self._adapter, self._reload = config, adapter, reload
        self.monitor = Monitor(config, adapter.throttled, adapter.host)
        self.monitor.ready("connecting to Kafka")
        self._limit = StepLimit(config.kafka, lambda: adapter.throttled().writing)
        self._has_logged_in = False
        self._stopping = self._reloading = False
        self._wait = _FIRST_WAIT
        self._report_fault = Every(adapter.host, 60)

    def stop(self) -> None:
        """Asks it to stop once the current step is done. Safe in a signal handler."""
        self._stopping = True

    def request_reload(self) -> None:
        """Asks it to read the config again before the next step. Safe in a signal handler."""
        self._reloading = True

    def run(self) -> None:
        """Runs until it is stopped. Raises `ConfigError` or `StateError` if a retry cannot help."""
        while not self._stopping:
            try:
                self._run_session()
            except BrokerFault as fault:
                self._limit.failed()
                self._back_off(fault)
            except LoginRefused as refusal:
                # Credentials that once worked are being rotated. The next session reads them
                # again, and the broker and the files may change in either order.
                if not self._has_logged_in:
                    raise
                self._back_off(refusal)
        logs.info("stopped", "stopped; all that was read is committed or will be read again")

    def _run_session(self) -> None:
        self.monitor.beat()
        session = Session(
            self._adapter, self._config, self.monitor, self._limit, lambda: self._stopping
        )
        self._has_logged_in = True
        with closing(session):
            try:
                while not self._stopping:
                    self.monitor.beat()
                    if self._reloading:
                        self._reload_config(session)
                    was_ready = session.is_ready
                    session.step()
                    if session.is_ready and not was_ready:
                        logs.info("ready", "joined and restored")
                        self._wait = _FIRST_WAIT
                        self._report_fault.reset()
            finally:
                self.monitor.ready("leaving the consumer group")

    def _reload_config(self, session: Session) -> None:
        self._reloading = False
        try:
            edited = self._reload()
            fixed = {"kafka": self._config.kafka, "http": self._config.http}
            config = edited.model_copy(update=fixed)
            session.reconfigure(config)
        except (BrokerFault, LoginRefused):
            self._reloading = True
            raise
        except (ConfigError, InputError) as error:
            self.monitor.reload_ok = False
            logs.error("reload_refused", f"the old config stays: {error}")
            return
        self._config, self.monitor.reload_ok = config, True
        logs.configure(config.log)
        logs.info("reloaded", "took up the edited config")
        if config != edited:
            logs.warning("restart_needed", "changes to [kafka] and [http] wait for a restart")

    def _back_off(self, fault: BrokerFault | LoginRefused) -> None:
        self.monitor.recoveries += 1
        self.monitor.ready(str(fault))
        log = logs.error if self._report_fault.due() else logs.debug
        log("broker_fault", f"{fault}; trying again")
        host = self._adapter.host
        jitter = 0.5 + host.entropy(1)[0] / 510  # From 0.5 to 1.
        until = host.monotonic() + self._wait * jitter
        self._wait = min(2 * self._wait, _LONGEST_WAIT)
        while not self._stopping and host.monotonic() < until:
            self.monitor.beat()
            host.sleep(0.05)
