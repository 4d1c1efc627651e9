"""The agent: one session after another, until it is told to stop.

A session is one set of connections and the state that it has restored. After a broker fault the
agent drops both, and the next session restores the state from Kafka.
"""

import random
import time
from collections.abc import Callable
from contextlib import closing

from thompson_agent import logs
from thompson_agent.config.root import Config
from thompson_agent.core.errors import BrokerFault, ConfigError, InputError
from thompson_agent.kafka.adapter import Adapter, LoginRefused
from thompson_agent.kafka.memory import share_one_heap
from thompson_agent.kafka.other_homes import OtherHomes
from thompson_agent.kafka.session import Session
from thompson_agent.kafka.step_limit import StepLimit
from thompson_agent.monitoring.monitor import Monitor
from thompson_agent.monitoring.routes import serving

_FIRST_WAIT, _LONGEST_WAIT = 0.1, 10.0
_REPEAT_SECONDS = 60


class Agent:
    def __init__(self, config: Config, adapter: Adapter, reload: Callable[[], Config]) -> None:
        self._config, self._adapter, self._reload = config, adapter, reload
        self._monitor = Monitor(config, adapter.throttled)
        self._limit = StepLimit(config.kafka, lambda: adapter.throttled().writing)
        self._has_logged_in = False
        self._stopping = self._reloading = False
        self._wait = _FIRST_WAIT
        self._reported_at: float | None = None

    def stop(self) -> None:
        """Safe in a signal handler. The step under way is finished first."""
        self._stopping = True

    def request_reload(self) -> None:
        """Safe in a signal handler."""
        self._reloading = True

    def run(self) -> None:
        """Raises `ConfigError` or `StateError` where trying again cannot help."""
        share_one_heap()
        self._monitor.ready("connecting to Kafka")
        with serving(self._monitor, OtherHomes(self._config).read) as address:
            logs.info("listening", f"status and metrics at http://{address}/", address=address)
            while not self._stopping:
                try:
                    self._serve()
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

    def _serve(self) -> None:
        self._monitor.beat()
        session = Session(
            self._adapter, self._config, self._monitor, self._limit, lambda: self._stopping
        )
        self._has_logged_in = True
        with closing(session):
            try:
                while not self._stopping:
                    self._monitor.beat()
                    if self._reloading:
                        self._take_up_config(session)
                    was_ready = session.is_ready
                    session.step()
                    if session.is_ready and not was_ready:
                        logs.info("ready", "joined and restored")
                        self._wait, self._reported_at = _FIRST_WAIT, None
            finally:
                self._monitor.ready("leaving the consumer group")

    def _take_up_config(self, session: Session) -> None:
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
            self._monitor.reloaded(False)
            logs.error("reload_refused", f"the old config stays: {error}")
            return
        self._config = config
        self._monitor.reloaded(True)
        logs.configure(config.log)
        logs.info("reloaded", "took up the edited config")
        if config != edited:
            logs.warning("restart_needed", "changes to [kafka] and [http] wait for a restart")

    def _back_off(self, fault: BrokerFault | LoginRefused) -> None:
        self._monitor.recovered()
        self._monitor.ready(str(fault))
        if self._reported_at is None or time.monotonic() - self._reported_at > _REPEAT_SECONDS:
            self._reported_at = time.monotonic()
            logs.error("broker_fault", f"{fault}; trying again")
        else:
            logs.debug("broker_fault", f"{fault}; trying again")
        until = time.monotonic() + self._wait * random.uniform(0.5, 1)
        self._wait = min(2 * self._wait, _LONGEST_WAIT)
        while not self._stopping and time.monotonic() < until:
            self._monitor.beat()
            time.sleep(0.05)
