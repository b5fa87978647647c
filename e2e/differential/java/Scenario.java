import java.util.Locale;
import java.util.function.Consumer;

/** What a seed is run through, each with a wrong behaviour that it must be able to find. */
enum Scenario {
    KEY_VALUE(KeyValueScenario::run, Fault.REPLACE_IS_PUT_IF_ABSENT),
    EVENTS(EventsScenario::run, Fault.REMOVALS_ARE_SILENT),
    EXPIRY(ExpiryScenario::run, Fault.BRIEF_IS_ETERNAL),
    TRANSACTIONS(TransactionsScenario::run, Fault.ALL_IS_READ_COMMITTED),
    CACHES(CachesScenario::run, Fault.CREATE_ACCEPTS_EXISTING),
    TYPES(TypesScenario::run, Fault.TYPES_ARE_FORGOTTEN),
    ATOMIC_LONGS(AtomicLongsScenario::run, Fault.ADD_IS_SET),
    SETS(SetsScenario::run, Fault.RETAIN_IS_REMOVE),
    STATES(StatesScenario::run, Fault.READ_ONLY_IS_ACTIVE);

    final Consumer<Trial> steps;
    final Fault fault;

    Scenario(Consumer<Trial> steps, Fault fault) {
        this.steps = steps;
        this.fault = fault;
    }

    @Override public String toString() {
        return name().toLowerCase(Locale.ROOT).replace('_', '-');
    }
}
