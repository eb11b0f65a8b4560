import { readdirSync, readFileSync, readlinkSync } from 'node:fs'

const BOT_COMMAND = /relaysonde(?:\.js)?\0(?:.*\0)?start\0/
const PRESENCE_FOLDER = /^(.*)\/run\/bot$/

/** A process may end at any moment, belong to another user, or run on a system with no /proc. */
function ifVisible<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

/** A bot keeps the folder of its presence open, which leads to its `data_dir`. */
function dataDirOf(pid: string): string | undefined {
  const files = ifVisible(() => readdirSync(`/proc/${pid}/fd`)) ?? []
  const paths = files.map((fd) => ifVisible(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? '')
  return paths.map((path) => PRESENCE_FOLDER.exec(path)?.[1]).find(Boolean)
}

/** A line for each bot on this machine whose data is not in `dataDir`, for somebody who is in the wrong folder. */
export function otherBots(dataDir: string): string[] {
  const pids = (ifVisible(() => readdirSync('/proc')) ?? []).filter((name) => /^\d+$/.test(name))
  return pids.flatMap((pid) => {
    if (!BOT_COMMAND.test(ifVisible(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8')) ?? '')) return []
    const [folder, data] = [ifVisible(() => readlinkSync(`/proc/${pid}/cwd`)), dataDirOf(pid)]
    if (!folder)
      return `another user runs a bot (process ${pid}); to use its data, run this as that user, in its folder`
    if (!data || data === dataDir) return []
    return `a bot runs with its data in ${data}; to use that, run this in ${folder}, with the same --config`
  })
}
