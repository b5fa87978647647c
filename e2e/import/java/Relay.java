import java.io.IOException;
import java.io.InputStream;
import java.net.InetAddress;
import java.net.ServerSocket;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.util.Queue;
import java.util.concurrent.ConcurrentLinkedQueue;
import java.util.concurrent.CountDownLatch;

/** Stands before the source, to hold an import at a known partition, to cut it off, or to make Ignite seem old. */
final class Relay implements AutoCloseable {
    private static final short SCAN = 2000;

    /** The partitions that were asked for; -1 for a whole cache. */
    final Queue<Integer> scanned = new ConcurrentLinkedQueue<>();
    /** Offers of a later minor version are refused. */
    volatile int newest = 7;

    private final ServerSocket listener = new ServerSocket(0, 64, InetAddress.getLoopbackAddress());
    private final Queue<Socket> sockets = new ConcurrentLinkedQueue<>();
    private final CountDownLatch held = new CountDownLatch(1);
    private final CountDownLatch released = new CountDownLatch(1);
    private volatile int holdAt = Integer.MIN_VALUE;
    private volatile boolean down;

    Relay() throws IOException {
        background(() -> {
            while (true) {
                Socket client = listener.accept();
                sockets.add(client);
                background(() -> serve(client));
            }
        });
    }

    String address() {
        return "127.0.0.1:" + listener.getLocalPort();
    }

    /** A scan of that partition will wait for {@link #release}. */
    Relay holding(int partition) {
        holdAt = partition;
        return this;
    }

    void awaitHeld() throws InterruptedException {
        held.await();
    }

    void release() {
        released.countDown();
    }

    /** While it is down, every connection is closed. */
    void setDown(boolean isDown) throws IOException {
        down = isDown;
        for (Socket socket; isDown && (socket = sockets.poll()) != null; )
            socket.close();
    }

    @Override
    public void close() throws IOException {
        listener.close();
        setDown(true);
        release();
    }

    private void serve(Socket client) throws IOException, InterruptedException {
        try (client; Socket source = new Socket(InetAddress.getLoopbackAddress(), Source.PORT)) {
            client.setTcpNoDelay(true);
            source.setTcpNoDelay(true);
            ByteBuffer frame = read(client.getInputStream());
            if (down)
                return;
            if (frame.getShort(7) > newest) {
                byte[] refusal = {12, 0, 0, 0, 0, 1, 0, (byte) newest, 0, 0, 0, 101, 1, 0, 0, 0};
                client.getOutputStream().write(refusal);
                return;
            }
            background(() -> source.getInputStream().transferTo(client.getOutputStream()));
            while (true) {
                source.getOutputStream().write(frame.array());
                frame = read(client.getInputStream());
                if (frame.getShort(4) == SCAN)
                    note(frame.getInt(frame.capacity() - 5));
            }
        }
    }

    private void note(int partition) throws InterruptedException {
        scanned.add(partition);
        if (partition == holdAt) {
            held.countDown();
            released.await();
        }
    }

    /** A frame, with its length. */
    private static ByteBuffer read(InputStream in) throws IOException {
        byte[] head = in.readNBytes(4);
        if (head.length < 4)
            throw new IOException("closed");
        int length = ByteBuffer.wrap(head).order(ByteOrder.LITTLE_ENDIAN).getInt();
        return ByteBuffer.allocate(4 + length).order(ByteOrder.LITTLE_ENDIAN).put(head).put(in.readNBytes(length));
    }

    private interface Work {
        void run() throws IOException, InterruptedException;
    }

    private static void background(Work work) {
        Thread thread = new Thread(() -> {
            try {
                work.run();
            }
            catch (IOException | InterruptedException closed) {
                // That is how each of these ends.
            }
        });
        thread.setDaemon(true);
        thread.start();
    }
}
