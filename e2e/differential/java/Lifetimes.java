import java.util.concurrent.TimeUnit;
import javax.cache.expiry.Duration;
import javax.cache.expiry.ExpiryPolicy;

/** An expiry policy as it is on the wire, in milliseconds. */
record Lifetimes(long create, long update, long access) implements ExpiryPolicy {
    static final long UNCHANGED = -2;
    static final long ETERNAL = -1;
    static final long HOUR = 3_600_000;

    @Override public Duration getExpiryForCreation() {
        return duration(create);
    }

    @Override public Duration getExpiryForUpdate() {
        return duration(update);
    }

    @Override public Duration getExpiryForAccess() {
        return duration(access);
    }

    private static Duration duration(long millis) {
        if (millis == UNCHANGED) {
            return null;
        }
        return millis == ETERNAL ? Duration.ETERNAL : new Duration(TimeUnit.MILLISECONDS, millis);
    }

    @Override public String toString() {
        return "(create " + create + ", update " + update + ", access " + access + ")";
    }
}
