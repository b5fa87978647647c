import java.util.concurrent.Callable;
import org.apache.ignite.internal.client.thin.ClientServerError;

/** How a step ended. Servers must agree on the {@code text}; the {@code detail} is an error's own wording. */
record Answer(String text, String detail) {
    static final Answer NONE = new Answer("no answer", "");

    private static final int DETAIL_LENGTH = 400;

    static Answer of(Callable<Object> step) {
        try {
            return new Answer(Text.of(step.call()), "");
        } catch (Exception | AssertionError error) {
            return ofError(error);
        }
    }

    /** A server's error counts by its status, and one that the client raised itself by its class. */
    private static Answer ofError(Throwable error) {
        String text = "error " + error.getClass().getSimpleName();
        Throwable root = error;
        for (Throwable cause = error; cause != null; cause = cause.getCause()) {
            root = cause;
            if (cause instanceof ClientServerError refusal) {
                text = "error with status " + refusal.getCode();
            }
        }
        String detail = String.valueOf(root.getMessage());
        return new Answer(text, detail.substring(0, Math.min(detail.length(), DETAIL_LENGTH)));
    }

    boolean failed() {
        return text.startsWith("error");
    }

    boolean is(Object result) {
        return text.equals(Text.of(result));
    }

    boolean agreesWith(Answer other) {
        return text.equals(other.text) && !equals(NONE);
    }

    @Override public String toString() {
        return detail.isEmpty() ? text : text + ": " + detail;
    }
}
