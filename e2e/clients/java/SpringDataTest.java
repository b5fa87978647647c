import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertFalse;

import java.util.Collection;
import java.util.List;
import java.util.Map;
import java.util.TreeMap;
import java.util.stream.Collectors;
import java.util.stream.Stream;
import javax.cache.Cache;
import org.apache.ignite.cache.QueryEntity;
import org.apache.ignite.cache.QueryIndex;
import org.apache.ignite.springdata.repository.IgniteRepository;
import org.apache.ignite.springdata.repository.config.IgniteRepositoryConfigurationExtension;
import org.apache.ignite.springdata.repository.config.Query;
import org.apache.ignite.springdata.repository.config.RepositoryConfig;
import org.apache.ignite.springdata.repository.support.IgniteRepositoryFactoryBean;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.springframework.context.annotation.AnnotationConfigApplicationContext;
import org.springframework.data.domain.Page;
import org.springframework.data.domain.PageRequest;
import org.springframework.data.domain.Pageable;
import org.springframework.data.domain.Slice;
import org.springframework.data.domain.Sort;
import org.springframework.data.repository.query.Param;

/** A repository of Ignite's Spring Data extension over the thin client, which writes the SQL itself. */
public class SpringDataTest extends ClusterTestBase {
    private static final String CACHE = "books";

    public static final class Book {
        String title;
        String author;
        int pages;
        boolean lent;

        Book(String title, String author, int pages) {
            this.title = title;
            this.author = author;
            this.pages = pages;
        }
    }

    public interface Title {
        String getTitle();
    }

    @RepositoryConfig(cacheName = CACHE)
    public interface Books extends IgniteRepository<Book, Integer> {
        List<Book> findByAuthorOrderByPagesDesc(String author);

        List<Book> findByPagesBetweenAndAuthorNot(int least, int most, String author, Sort sort);

        List<Book> findByTitleContainingOrTitleStartingWith(String part, String start, Sort sort);

        List<Book> findByAuthorInAndLentFalse(Collection<String> authors, Sort sort);

        List<Book> findByAuthorIsNull();

        List<Book> findByTitleRegex(String pattern);

        Cache.Entry<Integer, Book> findTopByPagesGreaterThanOrderByPages(int pages);

        Slice<Book> findByPagesGreaterThanEqual(int pages, Pageable page);

        Stream<Book> findByPagesLessThan(int pages);

        long countByAuthor(String author);

        long deleteByAuthor(String author);

        @Query("pages > ? AND author IS NOT NULL")
        Page<Book> longerThan(int pages, Pageable page);

        @Query("SELECT * FROM #{#entityName} WHERE LOWER(author) = :author ORDER BY title")
        List<Book> by(@Param("author") String author);

        @Query(value = "SELECT title FROM Book WHERE pages IN ?1 ORDER BY title", forceFieldsQuery = true)
        List<Title> titles(List<Integer> pages);

        @Query("SELECT author, SUM(pages) FROM Book GROUP BY author HAVING COUNT(*) > ? ORDER BY 1")
        List<List<?>> pagesOfAuthorsWithMoreThan(int books);

        @Query("UPDATE Book SET lent = TRUE WHERE title = ?")
        int lend(String title);
    }

    private final AnnotationConfigApplicationContext context = new AnnotationConfigApplicationContext();
    private Books books;

    @BeforeEach
    void fill() {
        var entity = new QueryEntity(Integer.class.getName(), Book.class.getName())
            .addQueryField("title", String.class.getName(), null)
            .addQueryField("author", String.class.getName(), null)
            .addQueryField("pages", Integer.class.getName(), null)
            .addQueryField("lent", Boolean.class.getName(), null)
            .setIndexes(List.of(new QueryIndex("author"), new QueryIndex("pages")));
        client.createCache(newConfig().setName(CACHE).setQueryEntities(entity));
        context.getBeanFactory().registerSingleton("igniteInstance", client);
        // What @EnableIgniteRepositories does, which here would search every jar for the default package.
        new IgniteRepositoryConfigurationExtension().registerBeansForRoot(context, null);
        context.registerBean(IgniteRepositoryFactoryBean.class, Books.class);
        context.refresh();
        books = context.getBean(Books.class);
        books.save(new TreeMap<>(Map.of(
            1, new Book("Emma", "Austen", 474),
            2, new Book("Persuasion", "Austen", 249),
            3, new Book("Middlemarch", "Eliot", 880),
            4, new Book("Beowulf", null, 213),
            5, new Book("Dubliners", "Joyce", 152))));
    }

    @AfterEach
    void destroy() {
        client.destroyCache(CACHE);
        context.close();
    }

    private static void assertTitles(String expected, Iterable<Book> found) {
        var titles = new StringBuilder();
        found.forEach(book -> titles.append(' ').append(book.title));
        assertEquals(expected, titles.toString().trim());
    }

    @Test
    void derivedQueries() {
        Sort byTitle = Sort.by("title");
        assertTitles("Emma Persuasion", books.findByAuthorOrderByPagesDesc("Austen"));
        assertTitles("Emma Persuasion", books.findByPagesBetweenAndAuthorNot(100, 500, "Joyce", byTitle));
        assertTitles("Dubliners Emma Persuasion", books.findByTitleContainingOrTitleStartingWith("ers", "E", byTitle));
        assertTitles("Dubliners Middlemarch", books.findByAuthorInAndLentFalse(List.of("Joyce", "Eliot"), byTitle));
        assertTitles("Beowulf", books.findByAuthorIsNull());
        assertTitles("Emma", books.findByTitleRegex("m{2}"));
        // The extension's stream claims to be empty, which toList() believes.
        assertTitles("Dubliners", books.findByPagesLessThan(200).collect(Collectors.toList()));
        assertEquals(2, books.findTopByPagesGreaterThanOrderByPages(213).getKey());
    }

    @Test
    void pagesAreSorted() {
        var first = PageRequest.of(0, 2, Sort.by("pages").descending());
        assertTitles("Middlemarch Emma", books.findByPagesGreaterThanEqual(200, first));
        assertTitles("Persuasion Beowulf", books.findByPagesGreaterThanEqual(200, first.next()));
        assertTitles("Persuasion", books.longerThan(200, first.next()));
    }

    @Test
    void declaredQueries() {
        assertTitles("Emma Persuasion", books.by("austen"));
        List<Title> titles = books.titles(List.of(474, 213));
        assertEquals(List.of("Beowulf", "Emma"), titles.stream().map(Title::getTitle).toList());
        assertEquals(List.of(List.of("Austen", 723L)), books.pagesOfAuthorsWithMoreThan(1));
        assertEquals(1, books.lend("Emma"));
        assertTitles("Persuasion", books.findByAuthorInAndLentFalse(List.of("Austen"), Sort.by("title")));
    }

    @Test
    void countsAndDeletions() {
        assertEquals(List.of(5L, 2L), List.of(books.count(), books.countByAuthor("Austen")));
        assertEquals(2, books.deleteByAuthor("Austen"));
        assertFalse(books.existsById(1));
        books.deleteById(3);
        assertEquals(0, books.countByAuthor("Eliot"));
        assertTitles("Dubliners", books.findAllById(List.of(3, 5)));
        books.deleteAll();
        assertTitles("", books.findAll());
    }
}
