import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringDeserializer;
import org.apache.kafka.common.serialization.StringSerializer;

/** Answers decisions as a JVM service would: only arm "b" is clicked. Prints what it sent. */
public class Visitors {
  public static void main(String[] args) throws Exception {
    String bootstrap = args[0], prefix = args[1];
    int wanted = Integer.parseInt(args[2]);
    Map<String, Object> reading = Map.of(
        "bootstrap.servers", bootstrap,
        "group.id", prefix + "-visitors",
        "auto.offset.reset", "earliest",
        "isolation.level", "read_committed");
    Map<String, Object> writing = Map.of(
        "bootstrap.servers", bootstrap,
        "transactional.id", prefix + "-visitors",
        "compression.type", "snappy");
    var json = new ObjectMapper();
    var answers = new TreeMap<String, Integer>();
    try (var consumer =
            new KafkaConsumer<>(reading, new StringDeserializer(), new StringDeserializer());
        var producer =
            new KafkaProducer<>(writing, new StringSerializer(), new StringSerializer())) {
      String rewards = prefix + ".rewards";
      producer.initTransactions();

      // In the log, and never to be counted.
      producer.beginTransaction();
      var aborted = Map.of("experiment", "caf\u00e9", "arm", "a", "reward", 1);
      producer.send(new ProducerRecord<>(rewards, json.writeValueAsString(aborted))).get();
      producer.abortTransaction();

      consumer.subscribe(List.of(prefix + ".decisions"));
      for (int sent = 0; sent < wanted; ) {
        var records = consumer.poll(Duration.ofSeconds(1));
        producer.beginTransaction();
        for (var record : records) {
          if (sent == wanted) break;
          JsonNode decision = json.readTree(record.value());
          String arm = decision.get("arm").asText();
          var reward = Map.of(
              "experiment", record.key(),
              "decision_id", decision.get("decision_id").asText(),
              "reward", arm.equals("b") ? 1 : 0);
          String user = "user-" + sent++;
          producer.send(new ProducerRecord<>(rewards, user, json.writeValueAsString(reward)));
          answers.merge(arm, 1, Integer::sum);
        }
        producer.commitTransaction();
      }
    }
    System.out.println(json.writeValueAsString(answers));
  }
}
