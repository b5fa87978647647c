//! HTTP: methods, charsets, browsers, and a node that starts or stops.

use firesteel_rest::{RestConfig, Stage};
use tokio::net::TcpStream;

use crate::support::{FORM, Node, Response, closed, soon, until};

#[tokio::test]
async fn text_arrives_as_it_was_sent_in_any_charset() {
    let node = Node::start().await;
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let cases: [(&str, &str, &[u8], &str); 10] = [
        ("GET /ignite?cmd=put&key=a&val=%D0%BA+%F0%9F%94%91%2B%26%00", "", b"", "к 🔑+&\0"),
        ("GET /ignite/?cmd=put&key=a&val=größe=100%", "", b"", "größe=100%"),
        ("GET /ignite?cmd=put&key=a&val=", "", b"", ""),
        ("POST /ignite?cmd=put&val=first", "", b"key=a&val=second", "first"),
        ("POST /ignite", "", b"\xEF\xBB\xBFcmd=put&key=a&val=007", "007"),
        ("POST /ignite", "; Charset=\"ISO-8859-1\"", b"cmd=put&key=a&val=gr%F6\xDFe", "größe"),
        ("POST /ignite", ";charset=windows-1251", b"cmd=put&key=a&val=%EA", "к"),
        ("POST /ignite", "", &utf16("\u{FEFF}cmd=put&key=a&val=ü%C3%B6"), "üö"),
        ("POST /ignite", "", b"cmd=put&key=a&val=%FF%FE%FC%00", "ü"),
        ("PUT /ignite", "", b"cmd=put&key=a&val=<script>\"null\"\r\n", "<script>\"null\"\r\n"),
    ];
    for (line, charset, body, text) in cases {
        let response = node.request(line, &format!("{FORM}{charset}\r\n"), body).await;
        assert_eq!(response.json()["response"], true, "{line}: {}", response.body);
        assert!(
            response.head.contains("content-type: application/json;charset=utf-8") && response.head.contains("nosniff")
        );
        assert_eq!(node.ok("cmd=get&key=a").await, text);
    }
}

#[tokio::test]
async fn what_is_not_a_command_gets_an_http_error_with_the_reason() {
    let node = Node::start().await;
    node.ok("cmd=put&key=a&val=kept").await;
    let unknown_charset = format!("{FORM}; charset=runes\r\n");
    for (line, headers, body, status, text) in [
        ("GET /ignite", "", "", 400, "cmd"),
        ("GET /ignite?cmd=fly", "", "", 400, "no command"),
        ("GET /ignite?cmd=put&key=a&val=gr%F6%DFe", "", "", 400, r#"\"val\" is not valid UTF-8"#),
        ("GET /", "", "", 404, "/ignite"),
        ("OPTIONS /ignite?cmd=rmvall", "", "", 405, "GET and POST"),
        ("HEAD /ignite?cmd=rmvall", "", "", 405, ""),
        ("POST /ignite?cmd=rmvall", "content-type: application/json\r\n", r#"{"k1":"b"}"#, 415, "urlencoded"),
        ("POST /ignite", &unknown_charset, "cmd=rmvall", 415, "runes"),
    ] {
        node.request(line, headers, body.as_bytes()).await.assert_refused(status, text);
    }
    assert_eq!(node.metric("refused_total{status=\"400\"}"), 3.0);
    assert_eq!(Response::read(node.send("not HTTP\r\n\r\n").await).await.status, 400);
    assert_eq!(node.ok("cmd=get&key=a").await, "kept");
}

#[tokio::test]
async fn a_connection_carries_many_requests_and_a_body_may_come_in_chunks() {
    let node = Node::start().await;
    let requests = "POST /ignite HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n\
                    d\r\ncmd=put&key=a\r\n7\r\n&val=hi\r\n0\r\n\r\n\
                    GET /ignite?cmd=get&key=a HTTP/1.0\r\n\r\n";
    let both = Response::read(node.send(requests).await).await.body;
    assert!(both.contains(r#""response":true"#) && both.contains(r#""response":"hi""#), "{both}");
}

#[tokio::test]
async fn programs_and_the_address_bar_are_served_and_web_pages_are_not() {
    const BROWSER: &str = "user-agent: Mozilla/5.0\r\naccept-language: en\r\n";
    let node = Node::with(RestConfig { host_names: vec!["grid.example.com".into()], ..RestConfig::default() }).await;
    for (agent, header, may_read, may_write) in [
        ("", "host: 127.0.0.1:8080", true, true),
        ("", "host: [::1]:8080", true, true),
        ("", "host: workstation", true, true),
        ("", "host: demo.default.svc.cluster.local:8080", true, true),
        ("", "host: Grid.Example.com", true, true),
        ("", "user-agent: Mozilla/5.0 WindowsPowerShell/5.1", true, true),
        ("user-agent: node\r\naccept-language: *\r\n", "sec-fetch-mode: cors", true, true),
        (BROWSER, "sec-fetch-site: none", true, true),
        (BROWSER, "sec-fetch-site: none\r\nsec-purpose: prefetch", true, false),
        (BROWSER, "host: 0.0.0.0:8080", true, false),
        (BROWSER, "sec-fetch-site: cross-site", false, false),
        (BROWSER, "sec-fetch-site: same-site", false, false),
        (BROWSER, "origin: null", false, false),
        ("", "host: page.example:8080", false, false),
        ("", "host: localhost.page.example.", false, false),
    ] {
        let status = async |form| {
            node.request(&format!("GET /ignite?{form}"), &format!("{agent}{header}\r\n"), b"").await.status
        };
        let statuses = [status("cmd=get&key=a").await, status("cmd=put&key=a&val=v").await];
        assert_eq!(statuses, [may_read, may_write].map(|may| if may { 200 } else { 403 }), "{header}");
        assert_eq!(node.ok("cmd=rmv&key=a").await, may_write);
    }
}

#[tokio::test]
async fn the_probe_follows_the_node_and_a_stop_answers_what_has_begun() {
    let node = Node::start().await;
    assert_eq!(node.request("HEAD /ignite?cmd=probe", "", b"").await.status, 200);
    *node.stage.lock() = Stage::Starting;
    for command in ["probe", "size"] {
        node.request(&format!("GET /ignite?cmd={command}"), "", b"").await.assert_refused(503, "grid has not started");
    }
    *node.stage.lock() = Stage::Stopping;
    assert_eq!(node.request("GET /ignite?cmd=probe", "", b"").await.json()["successStatus"], 503);
    assert_eq!(node.ok("cmd=size").await, 0);

    let node = Node::with(RestConfig { drain_timeout: std::time::Duration::MAX, ..RestConfig::default() }).await;
    let begun = node.send("POST /ignite HTTP/1.1\r\nexpect: 100-continue\r\ncontent-length: 8\r\n\r\n").await;
    soon(begun.readable()).await.unwrap();
    let idle = node.send("").await;
    until(async || node.metric("connections") == 2.0).await;
    drop(node.stop);
    closed(idle).await;
    assert!(TcpStream::connect(node.address).await.is_err());
    begun.try_write(b"cmd=size").unwrap();
    assert!(Response::read(begun).await.body.contains(r#""response":0"#));
    soon(node.serving).await.unwrap();
}
