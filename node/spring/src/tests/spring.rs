//! Spring's own features.

use super::*;

/// The consistent id that this text comes to.
fn evaluated(text: &str) -> Result<String, String> {
    let file = node(&format!("<property name='consistentId'><value>{text}</value></property>"));
    let variables = [("A", "1"), ("APP_NODE_ID", "n${A}"), ("EMPTY", ""), ("N1", "nested")];
    load_all(&[("node.xml", &file)], &variables).map(|translation| translation.settings[0].value.text.clone())
}

#[test]
fn placeholders_and_expressions_come_to_what_spring_makes_of_them() {
    let cases = [
        ("${A}-${B:two}-${EMPTY:x}${app.node-id}", "1-two-n1"),
        ("${B:${C:127.0.0.1:5}}", "127.0.0.1:5"),
        ("${N${A}} ${A:${UNSET}}", "nested 1"),
        ("#{2 + 3 * 4 - (1 + 1) % 2}", "14"),
        ("#{7 / 2}/#{7 / 2.0}/#{-2 ^ 3}/#{10 - 2 - 3}", "3/3.5/-8/5"),
        ("#{4 * 1024 * 1024 * 1024} #{0x10L}", "4294967296 16"),
        ("#{10800 + ${A}}", "10801"),
        ("#{'it''s}' + 1}", "it's}1"),
        ("#{systemEnvironment['A']}#{systemProperties['B'] ?: 'b'}#{T(java.lang.System).getenv('N1')}", "1bnested"),
        ("#{T(java.util.concurrent.TimeUnit).MINUTES.toMillis(2)} #{T(Integer).MAX_VALUE}", "120000 2147483647"),
        ("a&#x20;&lt;<![CDATA[&b>]]><!-- no -->", "a <&b>"),
    ];
    for (text, expected) in cases {
        assert_eq!(evaluated(text).as_deref(), Ok(expected), "{text}");
    }
    let mistakes = [
        ("${B}", "${B} has no value"),
        ("${A", "never closed"),
        ("#{1 + 2", "lacks a closing }"),
        ("#{1 / 0}", "divides by zero"),
        ("#{2 ^ 63}", "does not fit"),
        ("#{systemEnvironment['B']}/work", "the variable B is not set"),
        ("#{T(shop.Names).NODE}", "the value of shop.Names.NODE is not known"),
        ("#{T(java.lang.Runtime).getRuntime()}", "not understood"),
        ("#{otherBean.name}", "not understood from \"otherBean.name}\""),
    ];
    for (text, part) in mistakes {
        let error = evaluated(text).unwrap_err();
        assert!(error.starts_with("node.xml, line 1: ") && error.contains(part), "{text}: {error}");
    }
}

#[test]
fn a_setting_without_effect_is_not_evaluated_or_printed() {
    let translation = load(&node("<property name='igniteInstanceName' value='${SECRET}#{new Object()}'/>")).unwrap();
    let [warning] = &translation.warnings[..] else { panic!("one warning was expected") };
    assert!(!warning.message.contains("SECRET"));
}

#[test]
fn files_of_properties_and_the_environment_rank_as_their_configurer_says() {
    let old = "org.springframework.beans.factory.config.PropertyPlaceholderConfigurer";
    let new = "org.springframework.context.support.PropertySourcesPlaceholderConfigurer";
    let cases = [
        ("<context:property-placeholder location='a.properties'/>".into(), "variable"),
        ("<context:property-placeholder location='a.properties' local-override='true'/>".into(), "file"),
        (format!("<bean class='{new}' p:location='a.properties'/>"), "variable"),
        (format!("<bean class='{old}' p:locations='classpath:/a.properties'/>"), "file"),
        (format!("<bean class='{old}' p:location='a.properties' p:systemPropertiesMode='2'/>"), "variable"),
        (
            format!(
                "<bean class='{old}'><property name='properties'>\
                 <props><prop key='id'>own</prop></props></property></bean>"
            ),
            "own",
        ),
        (format!("<bean class='{old}' p:location='absent' p:ignoreResourceNotFound='true'/>"), "variable"),
    ];
    for (configurer, id) in cases {
        let file = beans(&format!("{configurer}<bean class='@IgniteConfiguration' p:consistentId='${{id}}'/>"));
        let translation = load_all(&[("node.xml", &file), ("a.properties", "id=file")], &[("ID", "variable")]);
        assert_eq!(settings(&translation.unwrap()), format!("consistentId={id}"), "{configurer}");
    }
    // Its values might be what turns persistence on.
    assert_stops(&beans("<context:property-placeholder location='absent'/>"), "cannot read absent");
}

#[test]
fn profiles_aliases_and_later_files_decide_which_bean_counts() {
    let main = beans(
        "<import resource='../common/a.xml'/> <alias name='id' alias='other'/>
         <bean class='@IgniteConfiguration' p:consistentId-ref='other'/>
         <beans profile='test,!live'><bean id='id' class='java.lang.String' c:_0='testing'/></beans>",
    );
    let imported = beans("<bean name='id;more' class='java.util.UUID' factory-method='fromString' c:_0='imported'/>");
    let files = [("etc/node/node.xml", main.as_str()), ("etc/common/a.xml", imported.as_str())];
    assert_eq!(settings(&load_all(&files, &[]).unwrap()), "consistentId=testing");
    let live = load_all(&files, &[("SPRING_PROFILES_ACTIVE", "live")]).unwrap();
    assert_eq!(settings(&live), "consistentId=imported");
    assert_eq!(warnings(&live), ["etc/node/node.xml, line 3: these beans have no effect"]);
}

#[test]
fn a_bean_that_nothing_refers_to_has_one_warning_and_so_has_one_in_an_ignored_property() {
    let file = beans(
        "<bean id='log' class='shop.Logger'/>
         <bean class='shop.Warmer'><property name='a'><bean class='shop.Inner'/></property></bean>
         <bean class='@IgniteConfiguration' p:gridLogger-ref='log'
               p:networkTimeout='1' p:metricsLogFrequency='0'/>",
    );
    let expected = [
        "node.xml, line 2: the bean of shop.Warmer has no effect",
        "node.xml, line 3: gridLogger has no effect",
        "node.xml, line 4: networkTimeout has no effect",
        "node.xml, line 4: metricsLogFrequency has no effect",
    ];
    assert_eq!(warnings(&load(&file).unwrap()), expected);
}

#[test]
fn a_mistake_has_its_line_and_cause() {
    let cases = [
        (
            node("\n<property name='localHots' value='a'/>"),
            "line 2: IgniteConfiguration has no property \"localHots\"; did you mean \"localHost\"?",
        ),
        (
            cache("\np:encryptionEnable='true'>"),
            "line 2: CacheConfiguration has no property \"encryptionEnable\"; did you mean \"encryptionEnabled\"?",
        ),
        (cache("\n\np:backups='1,000'>"), "line 3: backups: \"1,000\" is not a whole number"),
        (cache("p:backups='-1'>"), "backups: -1 is out of range"),
        (cache("p:cacheMode='SHARDED'>"), "\"SHARDED\" is not one of: PARTITIONED, REPLICATED"),
        (cache("c:_1='b'>"), "has no place for this argument"),
        (cache("p:backups='1'><property name='backups' value='2'/>"), "has the property backups twice"),
        (cache("parnet='b'>"), "<bean> has no attribute parnet"),
        (cache("parent='b'>"), "there is no top-level bean \"b\""),
        (node("<property name='localHost'>a</property>"), "<property> holds text"),
        (node("<property name='localHost' vaule='a'/>"), "needs exactly one of"),
        (node("<proprety name='localHost' value='a'/>"), "<proprety> is misspelt"),
        (node(&holding("cacheConfiguration", "shop.MyCache", ">")), "shop.MyCache is another class"),
        (
            beans("<bean id='a' class='A'/>\n<bean id='a' class='B'/>"),
            "line 2: the bean \"a\" has the same name as that on line 1",
        ),
        (beans("<bean class='@IgniteConfiguration' abstract='true'/>"), "node.xml: no top-level bean"),
        (beans(&"<bean class='@IgniteConfiguration'/>\n".repeat(2)), "line 2: a process is one node"),
        ("<Configuration/>".into(), "the root element is <Configuration>"),
        ("<beans>\r<bean>\r\n</beans>".into(), "line 3: malformed XML"),
        ("<beans>\n<bean>".into(), "line 2: malformed XML: <bean> is never closed"),
        ("<beans><util:list/></beans>".into(), "no xmlns:util declares the prefix"),
        ("<beans><bean id=\u{201c}a\u{201d}/></beans>".into(), "curly quote"),
    ];
    for (file, part) in cases {
        assert_stops(&file, part);
    }
}
