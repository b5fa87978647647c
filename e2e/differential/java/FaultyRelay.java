import java.io.IOException;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.nio.ByteBuffer;
import java.util.function.Consumer;

/** Stands on loopback in front of a node, and puts a fault into the requests. */
final class FaultyRelay implements AutoCloseable {
    private final ServerSocket listener = new ServerSocket(0, 0, InetAddress.getByName("127.0.0.1"));

    FaultyRelay(String node, Fault fault) throws IOException {
        inBackground(() -> {
            while (true) {
                var client = new Frames(listener.accept());
                client.socket().setTcpNoDelay(true);
                Frames server = Frames.connect(node);
                inBackground(() -> forward(client, server, fault::inject));
                inBackground(() -> forward(server, client, reply -> { }));
            }
        });
    }

    String address() {
        return "127.0.0.1:" + listener.getLocalPort();
    }

    private static void forward(Frames from, Frames to, Consumer<ByteBuffer> change) throws IOException {
        try (from; to) {
            to.write(from.read()); // The handshake.
            while (true) {
                ByteBuffer frame = from.read();
                change.accept(frame);
                to.write(frame);
            }
        }
    }

    private interface Loop {
        void untilClosed() throws IOException;
    }

    private static void inBackground(Loop loop) {
        new Thread(() -> {
            try {
                loop.untilClosed();
            } catch (IOException closed) {
                // That is how each of them ends.
            }
        }).start();
    }

    @Override public void close() throws IOException {
        listener.close();
    }
}
