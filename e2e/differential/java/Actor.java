import java.util.HashMap;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import org.apache.ignite.Ignition;
import org.apache.ignite.client.IgniteClient;
import org.apache.ignite.configuration.ClientConfiguration;

/** One client of one server, with a thread of its own, since a Java transaction belongs to the thread that began it. */
final class Actor implements AutoCloseable {
    /** What a step does. Its result, or its exception, is the answer that is compared. */
    interface Action {
        Object perform(Actor actor) throws Exception;
    }

    private final ClientConfiguration config;
    private final ExecutorService thread = Executors.newSingleThreadExecutor();

    /** The client's default, a pool, may hand a listener its events out of order. */
    private final ExecutorService notifications = Executors.newSingleThreadExecutor();
    private final Map<String, Object> handles = new HashMap<>();
    private volatile IgniteClient client;

    Actor(ClientConfiguration config) {
        this.config = config.setAsyncContinuationExecutor(notifications);
        client = Ignition.startClient(config);
    }

    IgniteClient client() {
        return client;
    }

    /** Drops the connection, and with it the client's transactions and the binary types that it has learnt. */
    void reconnect() {
        client.close();
        handles.clear();
        client = Ignition.startClient(config);
    }

    /** Keeps a transaction, a listener or a data structure for later steps. */
    void keep(String name, Object handle) {
        handles.put(name, handle);
    }

    @SuppressWarnings("unchecked")
    <T> T kept(String name) {
        return (T) handles.get(name);
    }

    CompletableFuture<Answer> start(Action action) {
        return CompletableFuture.supplyAsync(() -> Answer.of(() -> action.perform(this)), thread);
    }

    @Override public void close() {
        client.close();
        thread.shutdownNow();
        notifications.shutdown();
    }
}
