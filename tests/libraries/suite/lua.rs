//! The system's Lua 5.4, through `mlua`. Its errors and coroutines use `longjmp`.

use mlua::Lua;

use crate::{same_as_native, store_is_same_as_native};

const SCRIPT: &str = r#"
    local squares = coroutine.wrap(function()
        for n = 1, 2000 do coroutine.yield(n * n % 101) end
    end)
    local kept = {}
    for square in squares do kept[#kept + 1] = string.format("%03d", twice(square)) end
    table.sort(kept)
    collectgarbage()
    local _, complaint = pcall(error, "refused")

    local file = io.tmpfile()
    file:write(table.concat(kept, ",", 1990), " ", complaint, os.date("!%F", 0), math.sqrt(2))
    file:seek("set")
    return file:read("a")
"#;

#[test]
fn a_script_runs_and_calls_back() {
    same_as_native(|| {
        let lua = Lua::new();
        let twice = lua.create_function(|_, number: i64| Ok(2 * number));
        lua.globals().set("twice", twice.unwrap()).unwrap();
        let complaint = lua
            .load("return nil + 1")
            .set_name("bad")
            .exec()
            .unwrap_err();
        (
            lua.load(SCRIPT).eval::<String>().unwrap(),
            complaint.to_string(),
        )
    });
}

#[test]
fn an_interpreter_lasts_in_the_store() {
    store_is_same_as_native(Lua::new, |lua, round| {
        let step = "seen = (seen or '') .. string.rep(..., 3); collectgarbage(); return seen";
        lua.load(step).call::<String>(round).unwrap()
    });
}
