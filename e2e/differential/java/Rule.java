import java.util.Locale;

/** The deliberate differences that scenarios keep away from. docs/compatibility.md describes each under its name. */
enum Rule {
    ACCESS_EXPIRY,
    CHANGED_CONDITIONS,
    CLEARING_LOCKED_KEYS,
    CONFLICTS_BY_VALUE,
    DEACTIVATION,
    EMPTY_REMOVE_ALL,
    ENUM_ARRAYS,
    EXISTENCE_IS_A_READ,
    FULL_ASYNC,
    IDLE_SETTINGS,
    JAVA_EQUALS,
    KEY_FORMS,
    REMOVAL_OF_NOTHING,
    REPLICATED_PARTITIONS,
    STRUCTURE_GROUPS,
    UNHASHED_KEYS,
    UNSWEPT_ENTRIES,
    WRITES_AFTER_CONDITIONS,
    ZERO_DURATIONS;

    @Override public String toString() {
        return name().toLowerCase(Locale.ROOT).replace('_', '-');
    }
}
