//! Renders the debug listing as a Mermaid flowchart.

use std::collections::HashMap;

use super::{HandlerView, MessageView, Registry, ScheduleView, TopicView, WorkflowView};
use crate::message::text::bare_name;
use crate::message::{MessageKind, Phase};

impl Registry {
    /// A Mermaid flowchart of what sends and handles what.
    ///
    /// A solid arrow from a handler stands for a narrow handle, such as `Dispatch<C>`. A dotted one
    /// was inferred from the handler's body, so a message that is sent through a variable or
    /// another function is not drawn.
    pub fn to_mermaid(&self) -> String {
        let mut graph = Graph { lines: vec!["flowchart LR".to_owned()], nodes: HashMap::new() };
        let messages = || {
            self.buses.iter().flat_map(|bus| bus.messages.iter().map(|message| (bus.kind, message)))
        };
        for (kind, message) in messages() {
            let label = format!(
                "{}{}",
                message.name,
                if message.unheard { " (no subscriber)" } else { "" }
            );
            graph.node(Shape::Message(kind), message.path, &label);
        }
        for (kind, message) in messages() {
            graph.message(kind, message);
        }
        for ScheduleView { when, message, path: (kind, path), function, .. } in &self.schedules {
            let source = graph.node(Shape::Handler, &function.name, &function.name);
            let sent = graph.node(Shape::Message(*kind), path, message);
            graph.edge(&source, &format!("-->|\"{}\"|", escape(when)), &sent);
        }
        self.workflows.iter().for_each(|workflow| graph.workflow(workflow));
        self.topics.iter().for_each(|topic| graph.topic(topic));
        graph.lines.join("\n  ") + "\n"
    }
}

#[derive(Clone, Copy)]
enum Shape {
    Message(MessageKind),
    Handler,
    Transport,
    Projection,
    Workflow,
    Topic,
}

struct Graph {
    lines: Vec<String>,
    nodes: HashMap<(char, String), String>,
}

impl Graph {
    /// Returns a node's id, and declares the node on its first use.
    fn node(&mut self, shape: Shape, key: &str, label: &str) -> String {
        let (prefix, open, close) = match shape {
            Shape::Message(MessageKind::Command) => ('m', "([", "])"),
            Shape::Message(MessageKind::Query) => ('m', "[/", "/]"),
            Shape::Message(MessageKind::Event) => ('m', "{{", "}}"),
            Shape::Handler => ('h', "[", "]"),
            Shape::Projection => ('p', "[[", "]]"),
            Shape::Workflow => ('w', "[/", "\\]"),
            Shape::Topic => ('o', "((", "))"),
            Shape::Transport => ('t', "[(", ")]"),
        };
        let next = self.nodes.len();
        let id = self.nodes.entry((prefix, key.to_owned())).or_insert_with(|| {
            self.lines.push(format!("{prefix}{next}{open}\"{}\"{close}", escape(label)));
            format!("{prefix}{next}")
        });
        id.clone()
    }

    fn edge(&mut self, from: &str, arrow: &str, to: &str) {
        let line = format!("{from} {arrow} {to}");
        if !self.lines.contains(&line) {
            self.lines.push(line);
        }
    }

    fn workflow(&mut self, view: &WorkflowView) {
        let workflow = self.node(Shape::Workflow, view.name, &format!("workflow {}", view.name));
        for (label, input) in
            [("starts", &view.start)].into_iter().chain(view.waits.iter().map(|it| ("awaited", it)))
        {
            let source = self.node(Shape::Message(input.kind), input.path, input.name);
            self.edge(&source, &format!("-->|\"{label}\"|"), &workflow);
        }
        for path in &view.steps {
            let step = self.node(Shape::Message(MessageKind::Command), path, bare_name(path));
            self.edge(&workflow, "-.->", &step);
        }
    }

    fn topic(&mut self, view: &TopicView) {
        let topic = self.node(Shape::Topic, &view.name, &format!("topic {}", view.name));
        for event in &view.events {
            let node = self.node(Shape::Message(MessageKind::Event), event.path, event.name);
            if event.published {
                self.edge(&node, "-->|\"publishes\"|", &topic);
            } else if !event.subscribed {
                self.edge(&node, "-.->|\"may publish\"|", &topic);
            }
            if let Some(service) = view.service.as_ref().filter(|_| event.subscribed) {
                self.edge(&topic, &format!("-->|\"subscribed as {}\"|", escape(service)), &node);
            }
        }
    }

    fn message(&mut self, kind: MessageKind, message: &MessageView) {
        let source = self.node(Shape::Message(kind), message.path, message.name);
        let pins = message.handlers.iter().filter_map(|handler| handler.transport.as_ref());
        for name in message.transports.iter().chain(pins).filter(|it| message.topic != Some(it)) {
            let transport = self.node(Shape::Transport, name, name);
            self.edge(&source, "-.->", &transport);
        }
        for name in &message.projections {
            let projection = self.node(Shape::Projection, name, name);
            self.edge(&source, "==>", &projection);
        }
        let labelled =
            message.handlers.iter().map(|handler| (handler, edge_label(message, handler)));
        let on_failure =
            message.failure_handler.iter().map(|it| (it, Some("failed for good".to_owned())));
        for (handler, label) in labelled.chain(on_failure) {
            let target = self.node(Shape::Handler, &handler.name, &handler.name);
            let arrow = match label {
                Some(edge_label) => format!("-->|\"{}\"|", escape(&edge_label)),
                None => "-->".to_owned(),
            };
            self.edge(&source, &arrow, &target);
            for (arrow, paths) in [("-->", &handler.sends), ("-.->", &handler.mentions)] {
                for path in paths {
                    let sent =
                        self.node(Shape::Message(MessageKind::Command), path, bare_name(path));
                    self.edge(&target, arrow, &sent);
                }
            }
        }
    }
}

/// The label of the edge from a message to a handler: its phase or its transports, if any.
fn edge_label(message: &MessageView, handler: &HandlerView) -> Option<String> {
    match (handler.phase, handler.transport.as_ref().or(handler.from_transport.as_ref())) {
        (Some(phase), _) if phase != Phase::AfterCommit => Some(phase.to_string()),
        (_, Some(transport)) => Some(format!("via {transport}")),
        _ => (!message.transports.is_empty())
            .then(|| format!("via {}", message.transports.join(", "))),
    }
}

/// Mermaid reads HTML and Markdown in labels, so all but plain characters become entities.
fn escape(label: &str) -> String {
    let plain = |c: char| c.is_alphanumeric() || " _-.,:()".contains(c);
    label
        .chars()
        .map(|c| if plain(c) { c.to_string() } else { format!("#{};", u32::from(c)) })
        .collect()
}
