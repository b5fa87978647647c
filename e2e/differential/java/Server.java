import java.util.List;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.ignite.client.events.RequestEventListener;
import org.apache.ignite.client.events.RequestSuccessEvent;
import org.apache.ignite.configuration.ClientConfiguration;

/** One of the two clusters that are compared. */
final class Server {
    final String name;
    final List<String> addresses;

    /** The codes of the operations that it has answered with success. */
    final Set<Short> served = ConcurrentHashMap.newKeySet();

    private final boolean direct;

    /** Unless {@code direct}, the addresses are a relay's, which clients must not find a way around. */
    Server(String name, List<String> addresses, boolean direct) {
        this.name = name;
        this.addresses = addresses;
        this.direct = direct;
    }

    /** A has the client's defaults and goes to each key's node. B and C each use one node, which has to forward. */
    Actor connect(Who who) {
        var config = new ClientConfiguration().setEventListeners(new RequestEventListener() {
            @Override public void onRequestSuccess(RequestSuccessEvent event) {
                served.add(event.operationCode());
            }
        });
        if (who == Who.A && direct) {
            return new Actor(config.setAddresses(addresses.toArray(String[]::new)));
        }
        config.setAddresses(addresses.get(who.ordinal() % addresses.size()));
        return new Actor(config.setPartitionAwarenessEnabled(false).setClusterDiscoveryEnabled(false));
    }
}
