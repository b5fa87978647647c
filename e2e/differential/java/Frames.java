import java.io.DataInputStream;
import java.io.IOException;
import java.net.Socket;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;

/** A socket that carries the thin protocol's frames. */
record Frames(Socket socket) implements AutoCloseable {
    static Frames connect(String address) throws IOException {
        String[] parts = address.split(":");
        var socket = new Socket(parts[0], Integer.parseInt(parts[1]));
        socket.setTcpNoDelay(true);
        return new Frames(socket);
    }

    static ByteBuffer allocate(int bytes) {
        return ByteBuffer.allocate(bytes).order(ByteOrder.LITTLE_ENDIAN);
    }

    ByteBuffer read() throws IOException {
        var in = new DataInputStream(socket.getInputStream());
        ByteBuffer frame = allocate(Integer.reverseBytes(in.readInt()));
        in.readFully(frame.array());
        return frame;
    }

    void write(ByteBuffer frame) throws IOException {
        socket.getOutputStream()
            .write(allocate(4 + frame.capacity()).putInt(frame.capacity()).put(frame.array()).array());
    }

    @Override public void close() throws IOException {
        socket.close();
    }
}
