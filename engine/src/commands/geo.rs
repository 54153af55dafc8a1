use crate::command::commands;

commands! { super::GEO;
}
