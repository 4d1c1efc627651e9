"""The limit: a transactional loop that copies each record and looks at none.

Run as `python -m benchmarks.stream.bare CLIENT BOOTSTRAP GROUP SOURCE TARGET`. It uses only the
library's public calls, with batches, back-offs and prefetching tuned as far as they help.
"""

import gc
import sys

BATCH = 100_000


def kafka_python(bootstrap: str, group: str, source: str, target: str) -> None:
    from kafka import KafkaConsumer, KafkaProducer, OffsetAndMetadata

    common = {"bootstrap_servers": bootstrap, "metrics_enabled": False}
    consumer = KafkaConsumer(
        source,
        group_id=group,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
        receive_message_max_bytes=64 << 20,
        **common,
    )
    producer = KafkaProducer(
        transactional_id=group, batch_size=256 << 10, linger_ms=5, retry_backoff_ms=2, **common
    )
    producer.init_transactions()
    send = producer.send
    while True:
        if not (fetched := consumer.poll(1000, BATCH)):
            continue
        producer.begin_transaction()
        for (_, partition), records in fetched.items():
            for record in records:
                send(target, record.value, record.key, partition=partition)
        offsets = {p: OffsetAndMetadata(got[-1].offset + 1, "", -1) for p, got in fetched.items()}
        producer.send_offsets_to_transaction(offsets, consumer.group_metadata())
        producer.commit_transaction()


def librdkafka(bootstrap: str, group: str, source: str, target: str) -> None:
    from confluent_kafka import Consumer, Producer

    common = {"bootstrap.servers": bootstrap, "socket.nagle.disable": True}
    consumer = Consumer(
        {
            "group.id": group,
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",
            "fetch.queue.backoff.ms": 5,
            **common,
        }
    )
    producer = Producer(
        {
            "transactional.id": group,
            "linger.ms": 100,  # The commit does not wait for it.
            "retry.backoff.ms": 2,
            "queue.buffering.max.messages": 0,
            "delivery.report.only.error": True,
            **common,
        }
    )
    producer.init_transactions()
    consumer.subscribe([source])
    produce = producer.produce
    while True:
        # Asked for a batch, the library would wait until it is full.
        if not (messages := consumer.consume(1, 1)):
            continue
        messages += consumer.consume(BATCH - 1, 0)
        producer.begin_transaction()
        for message in messages:
            produce(target, message.value(), message.key(), message.partition())
        offsets = consumer.position(consumer.assignment())
        producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata())
        producer.commit_transaction()


if __name__ == "__main__":
    gc.set_threshold(500_000)  # As the agent does.
    {"kafka-python": kafka_python, "librdkafka": librdkafka}[sys.argv[1]](*sys.argv[2:])
