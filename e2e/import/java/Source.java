import java.nio.file.Path;
import java.util.Map;
import org.apache.ignite.Ignite;
import org.apache.ignite.Ignition;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.cluster.ClusterState;
import org.apache.ignite.configuration.ClientConfiguration;
import org.apache.ignite.configuration.DataRegionConfiguration;
import org.apache.ignite.configuration.IgniteConfiguration;
import org.apache.ignite.logger.NullLogger;
import org.springframework.context.support.FileSystemXmlApplicationContext;

/**
 * The Ignite of e2e/ignite/node, which stays on loopback. It runs in this JVM, since a thin client can neither choose a
 * cache's partition count nor switch logins on.
 */
final class Source {
    static final int PORT = 10803;
    static final String ADDRESS = "127.0.0.1:" + PORT;
    static final String LOGIN = "ignite";
    /** Logins need persistence, so the default region has it. The caches are in this one, which is quicker. */
    static final String REGION = "Quick";

    private Source() {}

    static Ignite start() {
        String folder = Path.of(System.getProperty("work"), "ignite").toString();
        Map.of("id", "source", "port", "" + PORT, "dir", folder, "seeds", "127.0.0.1:48500", "persistence", "true")
            .forEach(System::setProperty);
        IgniteConfiguration config;
        try (var beans = new FileSystemXmlApplicationContext("file:" + System.getProperty("ignite.xml"))) {
            config = beans.getBean(IgniteConfiguration.class);
        }
        config.setAuthenticationEnabled(true).setGridLogger(new NullLogger());
        config.getDataStorageConfiguration().setWalSegments(2).setWalSegmentSize(4 << 20)
            .setDataRegionConfigurations(new DataRegionConfiguration().setName(REGION).setMaxSize(1L << 30));
        config.getDataStorageConfiguration().getDefaultDataRegionConfiguration().setMaxSize(64 << 20);
        Ignite ignite = Ignition.start(config);
        ignite.cluster().state(ClusterState.ACTIVE);
        return ignite;
    }

    static ClientConfiguration clientConfiguration() {
        return new ClientConfiguration().setAddresses(ADDRESS).setUserName(LOGIN).setUserPassword(LOGIN);
    }

    static IgniteClient client() {
        return Ignition.startClient(clientConfiguration());
    }
}
