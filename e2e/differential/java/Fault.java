import java.nio.ByteBuffer;
import java.util.stream.IntStream;

/** Ways to change a request on its way, so that a correct server behaves like one with a bug. */
enum Fault {
    REPLACE_IS_PUT_IF_ABSENT,
    REMOVALS_ARE_SILENT,
    BRIEF_IS_ETERNAL,
    ALL_IS_READ_COMMITTED,
    CREATE_ACCEPTS_EXISTING,
    TYPES_ARE_FORGOTTEN,
    ADD_IS_SET,
    RETAIN_IS_REMOVE,
    READ_ONLY_IS_ACTIVE;

    /** After the operation's code and the request's id. */
    private static final int BODY = 10;
    private static final int CACHE_FLAGS = BODY + 4;
    private static final int WITH_EXPIRY = 4;

    void inject(ByteBuffer request) {
        int code = request.getShort(0);
        switch (this) {
            case REPLACE_IS_PUT_IF_ABSENT -> swap(request, 1009, 1002);
            case REMOVALS_ARE_SILENT -> swap(request, 1018, 1015);
            case CREATE_ACCEPTS_EXISTING -> swap(request, 1053, 1054);
            case ADD_IS_SET -> swap(request, 9004, 9005);
            case RETAIN_IS_REMOVE -> swap(request, 9019, 9016);
            case BRIEF_IS_ETERNAL -> {
                if (code >= 1000 && code <= 1010 && (request.get(CACHE_FLAGS) & WITH_EXPIRY) != 0) {
                    IntStream.range(0, 3).map(lifetime -> CACHE_FLAGS + 1 + lifetime * Long.BYTES)
                        .filter(at -> request.getLong(at) > 0)
                        .forEach(at -> request.putLong(at, Lifetimes.ETERNAL));
                }
            }
            case ALL_IS_READ_COMMITTED -> {
                if (code == 4000) {
                    request.put(BODY + 1, (byte) 0);
                }
            }
            case TYPES_ARE_FORGOTTEN -> {
                if (code == 3002) {
                    request.putInt(BODY, ~request.getInt(BODY));
                }
            }
            case READ_ONLY_IS_ACTIVE -> {
                if (code == 5001 && request.get(BODY) == 2) {
                    request.put(BODY, (byte) 1);
                }
            }
        }
    }

    private static void swap(ByteBuffer request, int code, int other) {
        if (request.getShort(0) == code) {
            request.putShort(0, (short) other);
        }
    }
}
