import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertTrue;

import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;

/** A running process, with the source's password in its environment. */
final class Command implements AutoCloseable {
    static final String FIRESTEEL = Path.of(System.getProperty("work"), "firesteel").toString();

    private final Process process;
    private final Path output;

    Command(Path folder, String password, List<String> words) throws IOException {
        output = Files.createTempFile(Path.of(System.getProperty("work")), "output", ".log");
        ProcessBuilder builder = new ProcessBuilder(words).directory(folder.toFile());
        builder.environment().keySet().removeIf(name -> name.startsWith("FIRESTEEL_"));
        builder.environment().put("FIRESTEEL_IMPORT_PASSWORD", password);
        builder.environment().put("TERM", "xterm");
        process = builder.redirectErrorStream(true).redirectOutput(output.toFile()).start();
    }

    static Command firesteel(Path folder, List<String> first, String... more) throws IOException {
        List<String> words = new ArrayList<>(List.of(FIRESTEEL));
        words.addAll(first);
        words.addAll(List.of(more));
        return new Command(folder, Source.LOGIN, words);
    }

    String output() throws IOException {
        return Files.readString(output);
    }

    /** Waits for the exit, and returns the output, which must hold all of those texts. */
    String exits(int status, String... texts) throws IOException, InterruptedException {
        assertEquals(status, process.waitFor(), output());
        for (String text : texts)
            assertTrue(output().contains(text), text + " is not in:\n" + output());
        return output();
    }

    void awaitOutput(String text) throws IOException, InterruptedException {
        while (!output().contains(text)) {
            assertTrue(process.isAlive() || output().contains(text), output());
            Thread.sleep(20);
        }
    }

    /** With SIGKILL. */
    @Override
    public void close() {
        process.destroyForcibly().onExit().join();
    }
}
