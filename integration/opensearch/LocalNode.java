import java.util.List;
import java.util.Map;
import org.opensearch.common.logging.LogConfigurator;
import org.opensearch.common.settings.Settings;
import org.opensearch.http.HttpServerTransport;
import org.opensearch.node.InternalSettingsPreparer;
import org.opensearch.node.Node;
import org.opensearch.transport.Netty4Plugin;

/** One OpenSearch node on loopback, in the folder given. It runs until its standard input ends. */
public final class LocalNode extends Node {
  private LocalNode(Settings settings) {
    super(InternalSettingsPreparer.prepareEnvironment(settings, Map.of(), null, () -> "node"), List.of(Netty4Plugin.class), true);
  }

  public static void main(String[] args) throws Exception {
    Settings settings = Settings.builder()
        .put("path.home", args[0])
        .put("network.host", "127.0.0.1")
        .put("http.port", 0)
        .put("transport.port", 0)
        .put("discovery.type", "single-node")
        .put("cluster.routing.allocation.disk.threshold_enabled", false)
        .put("logger.level", "ERROR")
        .build();
    LogConfigurator.setNodeName("node");
    LogConfigurator.configureWithoutConfig(settings);
    try (Node node = new LocalNode(settings).start()) {
      System.out.println("listening on " + node.injector().getInstance(HttpServerTransport.class).boundAddress().publishAddress());
      System.in.readAllBytes();
    }
    System.exit(0);
  }
}
