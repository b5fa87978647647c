import java.io.IOException;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.util.Set;
import java.util.concurrent.ConcurrentHashMap;

/** One forwarded port, as {@code kubectl port-forward}, {@code docker -p} or a load balancer gives. */
final class Forwarder implements AutoCloseable {
    private final ServerSocket listener = new ServerSocket(0, 50, InetAddress.getLoopbackAddress());
    private final Set<Socket> sockets = ConcurrentHashMap.newKeySet();
    private volatile InetSocketAddress target;

    Forwarder(InetSocketAddress target) throws IOException {
        this.target = target;
        inBackground(this::accept);
    }

    int port() {
        return listener.getLocalPort();
    }

    String address() {
        return "127.0.0.1:" + port();
    }

    /** Breaks every connection, and sends new ones there. */
    void switchTo(InetSocketAddress next) throws IOException {
        target = next;
        for (Socket socket : sockets) {
            socket.close();
        }
    }

    @Override
    public void close() throws IOException {
        listener.close();
        switchTo(target);
    }

    private void accept() throws IOException {
        while (true) {
            Socket near = listener.accept();
            sockets.add(near);
            inBackground(() -> {
                try (near; var far = new Socket(target.getAddress(), target.getPort())) {
                    inBackground(() -> copy(far, near));
                    copy(near, far);
                }
            });
        }
    }

    private static void copy(Socket from, Socket to) throws IOException {
        try (from; to) {
            to.setTcpNoDelay(true);
            from.getInputStream().transferTo(to.getOutputStream());
        }
    }

    private interface Work {
        void run() throws IOException;
    }

    private static void inBackground(Work work) {
        var thread = new Thread(() -> {
            try {
                work.run();
            } catch (IOException closed) {
                // That is how each of these threads ends.
            }
        });
        thread.setDaemon(true);
        thread.start();
    }
}
