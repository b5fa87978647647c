import static java.util.concurrent.TimeUnit.SECONDS;

import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.Map;
import java.util.concurrent.BlockingQueue;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.LinkedBlockingQueue;
import javax.cache.event.CacheEntryEvent;
import org.apache.ignite.cache.query.ContinuousQuery;
import org.apache.ignite.cache.query.QueryCursor;

/** A continuous query on both servers. Its events are compared key by key, which is the only order promised. */
record Listener(Subject subject, Who who, String name) {
    /** Written to every key before a comparison: once its event is there, so are all earlier ones of that key. */
    private static final String MARK = "mark";

    private static final class Inbox {
        final Map<String, BlockingQueue<CacheEntryEvent<?, ?>>> byKey = new ConcurrentHashMap<>();
        QueryCursor<?> cursor;

        BlockingQueue<CacheEntryEvent<?, ?>> of(Object key) {
            return byKey.computeIfAbsent(Text.of(key), text -> new LinkedBlockingQueue<>());
        }
    }

    static Listener start(Subject subject, Who who, String name) {
        Trial trial = subject.trial();
        boolean withExpired = !trial.oneIn(4);
        int batch = trial.pick(List.of(1, 1, 5));
        String text = String.format("%s listen as %s, batch %d, expired %b", subject.name(), name, batch, withExpired);
        trial.prepare(who, text, actor -> {
            var inbox = new Inbox();
            var query = new ContinuousQuery<Object, Object>();
            query.setLocalListener(events -> events.forEach(event -> inbox.of(event.getKey()).add(event)));
            query.setIncludeExpired(withExpired);
            query.setPageSize(batch);
            query.setTimeInterval(batch > 1 ? 10 : 0);
            inbox.cursor = subject.open(actor).query(query);
            actor.keep(name, inbox);
        });
        return new Listener(subject, who, name);
    }

    /** Leaves the cache empty. All its listeners have to be compared together. */
    static void compare(List<Listener> listeners) {
        Subject subject = listeners.get(0).subject;
        var marks = Collections.nCopies(subject.keys().size(), Value.of(MARK));
        var forEver = new Lifetimes(Lifetimes.ETERNAL, Lifetimes.ETERNAL, Lifetimes.UNCHANGED);
        new Call(subject, Operation.PUT_ALL, subject.keys(), marks, forEver).by(Who.C);
        listeners.forEach(listener -> subject.keys().forEach(listener::compareEventsOf));
        subject.call(Operation.CLEAR).by(Who.C);
    }

    private void compareEventsOf(Value key) {
        subject.trial().ask(who, name + " events of " + key, actor -> {
            Object sent = key.of(actor);
            Inbox inbox = actor.kept(name);
            var queue = inbox.of(subject.keepBinary() ? actor.client().binary().toBinary(sent) : sent);
            var seen = new ArrayList<String>();
            CacheEntryEvent<?, ?> event;
            do {
                event = queue.poll(Trial.PATIENCE_SECONDS + 1, SECONDS);
                seen.add(event.getEventType() + " " + Text.of(event.getOldValue())
                    + " to " + Text.of(event.getValue()));
            } while (!MARK.equals(event.getValue()));
            return new Text.Plain(seen.toString());
        });
    }

    void stop() {
        subject.trial().tell(who, "close " + name, actor -> actor.<Inbox>kept(name).cursor.close());
    }
}
