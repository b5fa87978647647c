//! Loading files.

use firesteel_sql_api::{Answer, Error};

use crate::support::*;

const TABLE: &str = "CREATE TABLE t (id INT PRIMARY KEY, full_name VARCHAR(12), born DATE)";

/// Into an empty table, in pieces of five bytes. Gives what the table then holds, and the count or the error.
async fn load(client: &Client, options: &str, file: &[u8]) -> (String, Result<u64, Error>) {
    client.sql("DELETE FROM t WHERE id IN (1, 2, 3)").await;
    let outcome = async {
        let statement = request(&format!("COPY FROM 'people.csv' INTO t {options}"), &[]);
        let Answer::Load(mut load) = client.0.execute(statement).await? else { panic!("no load") };
        assert_eq!(load.file(), "people.csv");
        for piece in file.chunks(5) {
            if let Err(error) = load.take(piece).await {
                assert_eq!(load.finish().await.as_ref(), Err(&error));
                return Err(error);
            }
        }
        load.finish().await
    };
    let outcome = outcome.await;
    (client.sql("SELECT * FROM t WHERE id IN (1, 2, 3) ORDER BY id").await, outcome)
}

#[tokio::test]
async fn files_load_as_people_save_them() {
    let (_node, client) = one().await;
    client.sql(TABLE).await;
    let utf16: Vec<_> = "\u{feff}1\tÅse\t1990-05-17\r\n2\t\t\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (options, file) in [
        ("FORMAT CSV", "1,Åse,1990-05-17\n2,,".as_bytes()),
        ("FORMAT CSV", "\u{feff}Id,Full Name,Born,,\r\n1, \"Åse\" ,1990-05-17,,\r\n,,,,\r\n2,,\"\",,\r\n".as_bytes()),
        ("FORMAT CSV", "born,id,full_name\n1990-05-17,1,Åse\n,2,\n".as_bytes()),
        ("FORMAT CSV", "1.0;Åse;1990-05-17\n2;;\n".as_bytes()),
        ("FORMAT CSV HEADER", "Nr,Namn,Född\n1,Åse,1990-05-17\n2,,\n".as_bytes()),
        ("FORMAT CSV DELIMITER '\\t'", &utf16),
        ("(born, full_name, id) FORMAT CSV CHARSET 'ISO-8859-1' DELIMITER ';'", b"1990-05-17;\xc5se;1\n;;2\n"),
        ("FORMAT CSV NULLSTRING '\\N' QUOTECHARS ''''", "1,'Åse',1990-05-17\n2,\\N,\\N\n".as_bytes()),
        ("FORMAT CSV", "1,Åse,1990-05-17\n2,,\n1,again,\n".as_bytes()),
    ] {
        assert_eq!(load(&client, options, file).await, ("1|Åse|1990-05-17; 2|NULL|NULL".into(), Ok(2)), "{options}");
    }
    let text = load(&client, "FORMAT CSV TRIM OFF", b"1,\"\",\n2, b ,\n3,\"a,\"\"b\"\"\nc\",").await;
    assert_eq!(text, ("1||NULL; 2| b |NULL; 3|a,\"b\"\nc|NULL".into(), Ok(3)));
}

#[tokio::test]
async fn a_fault_names_its_line_and_keeps_the_rows_before_it() {
    let (_node, client) = one().await;
    client.sql(TABLE).await;
    for (file, words) in [
        (b"1,\"a\nb\",\n2,b,17/05/1990\n3,c,".as_slice(), "17/05/1990"),
        (b"1,\"a\nb\",\n2.5,b,\n3,c,", "2.5"),
        (b"1,\"a\nb\",\n2,thirteen long,\n3,c,", "FULL_NAME"),
        (b"1,\"a\nb\",\n2,b\n3,c,", "2 fields for 3 columns"),
        (b"1,\"a\nb\",\n2,Smith, J,1990-05-17\n", "needs quotes"),
        (b"1,\"a\nb\",\n2,\xc5se,\n", "CHARSET"),
        (b"1,\"a\nb\",\n2,\"b,\n3,c,", "never closed"),
    ] {
        let (rows, outcome) = load(&client, "FORMAT CSV", file).await;
        assert_eq!(rows, "1|a\nb|NULL");
        ["line 3: ", words, "; 1 row was written"].iter().for_each(|it| assert_says(outcome.as_ref().unwrap_err(), it));
    }
    for (options, file, words) in [
        ("FORMAT CSV DELIMITER ','", "1;a;\n", "DELIMITER ';'"),
        ("FORMAT CSV", "1.000,a,\n", "takes whole numbers"),
        ("FORMAT CSV", "Nr,Namn,Född\n1,a,\n", "add HEADER"),
        ("FORMAT CSV", "id,name,born\n1,a,\n", "add HEADER"),
        ("FORMAT CSV HEADER", "name,id,born\n2,1,\n", "ID in another place"),
        ("FORMAT CSV CHARSET 'klingon'", "", "Charset is not supported"),
        ("FORMAT CSV DELIMITER '\"'", "", "one character"),
        ("(id, age) FORMAT CSV", "", "\"AGE\" not found"),
    ] {
        let (rows, outcome) = load(&client, options, file.as_bytes()).await;
        assert_says(&outcome.unwrap_err(), words);
        assert_eq!(rows, "");
    }
}
