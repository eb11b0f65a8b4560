import { ensureBuilt } from '../../bin/build.js'

export default async function setup() {
  await ensureBuilt()
}
