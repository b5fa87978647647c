import static org.junit.jupiter.api.Assertions.assertEquals;

import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.ServerSocket;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.function.Supplier;
import org.apache.ignite.client.ClientConnectionException;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.Tag;
import org.junit.jupiter.api.io.TempDir;

/** For tests that kill nodes or need other settings, and so start their own from {@code NODE_BINARY}. */
@Tag(ClusterTestBase.FIRESTEEL_ONLY)
abstract class OwnNodesTestBase extends ClusterTestBase {
    static final String LOOPBACK = "127.0.0.1";

    @TempDir Path folder;

    private final List<Process> processes = new ArrayList<>();

    @AfterEach
    void killAll() throws InterruptedException {
        disconnect();
        for (Process process : processes) {
            process.destroyForcibly().waitFor();
        }
    }

    static int freePort() throws IOException {
        try (var socket = new ServerSocket(0, 1, InetAddress.getLoopbackAddress())) {
            return socket.getLocalPort();
        }
    }

    /** The Java client gives up on a request once it has tried each of its addresses, as with any server. */
    static <T> T onceReconnected(Supplier<T> request) throws InterruptedException {
        while (true) {
            try {
                return request.get();
            } catch (ClientConnectionException notYet) {
                Thread.sleep(50);
            }
        }
    }

    private Process launch(Path log, List<String> arguments) throws IOException {
        var command = new ArrayList<>(List.of(System.getenv("NODE_BINARY")));
        command.addAll(arguments);
        processes.add(new ProcessBuilder(command).redirectErrorStream(true).redirectOutput(log.toFile()).start());
        return processes.get(processes.size() - 1);
    }

    void firesteel(String... arguments) throws IOException, InterruptedException {
        Path log = Files.createTempFile(folder, "command", ".log");
        int status = launch(log, List.of(arguments)).waitFor();
        assertEquals(0, status, Files.readString(log));
    }

    final class Node {
        final String host;
        final int clientPort = freePort();
        final int httpPort = freePort();
        final int peerPort = freePort();
        final int adminPort = freePort();
        private final List<String> arguments = new ArrayList<>();
        private Process process;

        /** Returns once it is ready. Without a seed it founds a cluster. */
        Node(String host, Node seed, String... flags) throws IOException, InterruptedException {
            this.host = host;
            arguments.addAll(List.of(
                "node", "--memory=256Mi", "--host=" + host, "--client-port=" + clientPort, "--http-port=" + httpPort,
                "--peer-port=" + peerPort, "--admin-port=" + adminPort,
                "--seeds=" + host + ":" + (seed == null ? peerPort : seed.peerPort)));
            arguments.addAll(List.of(flags));
            start();
        }

        void start() throws IOException, InterruptedException {
            Path log = Files.createTempFile(folder, "node", ".log");
            process = launch(log, arguments);
            while (true) {
                try {
                    fetch(adminPort, "/readyz");
                    return;
                } catch (IOException notYet) {
                    if (!process.isAlive()) {
                        throw new AssertionError(Files.readString(log), notYet);
                    }
                    Thread.sleep(20);
                }
            }
        }

        void kill() throws InterruptedException {
            process.destroyForcibly().waitFor();
        }

        /** It hands its partitions over first. */
        void stop() throws InterruptedException {
            process.destroy();
            process.waitFor();
        }

        InetSocketAddress socket() {
            return new InetSocketAddress(host, clientPort);
        }

        String address() {
            return host + ":" + clientPort;
        }

        String admin() {
            return "--admin=" + host + ":" + adminPort;
        }

        String fetch(int port, String path) throws IOException {
            try (var body = URI.create("http://" + host + ":" + port + path).toURL().openStream()) {
                return new String(body.readAllBytes(), StandardCharsets.UTF_8);
            }
        }
    }
}
